package simdgf

import (
	"errors"
	"fmt"
)

// Space says where a [Region] lives.
type Space uint

const (
	// Input regions lie in the buffers passed to [Program.Run] as in. They are only read.
	Input Space = iota
	// Output regions lie in the buffers passed as out. A later step may read them.
	Output
	// Scratch regions belong to the program and hold values between steps. Their Buffer is 0.
	Scratch
)

// maxIndex bounds both numbers of a Region.
const maxIndex = 1<<16 - 1

// A Region is the Index-th run of size bytes in a buffer, where size is given to [Program.Run].
// Buffer and Index are at most 65535.
type Region struct {
	Space         Space
	Buffer, Index int
}

// A Step sets each Out[i] to the sum over j of Matrix[i][j] times In[j], byte by byte.
// No region may be both read and written by one step.
//
// Structure in the matrix is found and used: inputs with equal columns are added before they are
// multiplied, and a row costs no multiplication if it, or the sum of all rows, has only 0s and 1s.
type Step struct {
	In, Out []Region
	Matrix  [][]byte
}

// check validates the step, given the regions that earlier steps wrote, and adds its own to them.
func (s Step) check(written map[Region]bool) error {
	if len(s.Matrix) != len(s.Out) {
		return fmt.Errorf("the matrix has %d rows for %d outputs", len(s.Matrix), len(s.Out))
	}
	used := make(map[Region]bool, len(s.In)+len(s.Out))
	for _, in := range s.In {
		if err := in.check(); err != nil {
			return err
		}
		if in.Space != Input && !written[in] {
			return fmt.Errorf("region %+v is read before it is written", in)
		}
		used[in] = true
	}
	for i, out := range s.Out {
		if err := out.check(); err != nil {
			return err
		}
		switch {
		case len(s.Matrix[i]) != len(s.In):
			return fmt.Errorf("row %d has %d coefficients for %d inputs", i, len(s.Matrix[i]), len(s.In))
		case out.Space == Input:
			return errors.New("an input region is written")
		case used[out]:
			return fmt.Errorf("region %+v is written and also used elsewhere in the step", out)
		}
		used[out], written[out] = true, true
	}
	return nil
}

func (r Region) check() error {
	if r.Space > Scratch || r.Buffer < 0 || r.Buffer > maxIndex || r.Index < 0 || r.Index > maxIndex ||
		r.Space == Scratch && r.Buffer != 0 {
		return fmt.Errorf("region %+v is out of range", r)
	}
	return nil
}

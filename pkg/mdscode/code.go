// Package mdscode implements the erasure code of Guruswami and Rawat, "New MDS codes with small
// sub-packetization and near-optimal repair bandwidth", over GF(2^8).
//
// A stripe has n blocks of equal length: k of data, then r = n-k of parity. Any k of them give the
// rest, as with Reed-Solomon, but a lost block can be rebuilt from a fraction of each other block.
//
// A block's length is any positive multiple of ℓ = r^t, and sub-symbol x is its x-th ℓ-th. Every
// operation treats each byte position of the sub-symbols alone, so the same range of every sub-symbol
// is a stripe too. The n blocks XOR to zero. Sub-symbols that are multiples of 64 bytes are fastest.
package mdscode

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// ErrTooManyLost means that more than n-k blocks are missing.
var ErrTooManyLost = errors.New("too many blocks are lost")

// A Code is safe for concurrent use. It keeps none of the buffers passed to it, which must not overlap.
type Code struct {
	n, k      int
	equations *construction.Code

	encoder  func() (*simdgf.Program, error)
	decoders *cache[blockSet, *simdgf.Program]
	plans    *cache[lostList, *RepairPlan]
}

// codes has room for every supported code.
var codes = newCache[construction.Shape, *Code](1024)

// New returns the code with n blocks, k of them data, and sub-packetization (n-k)^t. A larger t makes
// repairs read less. Repeated calls are cheap. The error for an unsupported code gives the reason and
// the nearest supported one.
func New(n, k, t int) (*Code, error) {
	if err := checkSupported(n, k, t); err != nil {
		return nil, err
	}
	return codes.get(construction.Shape{N: n, K: k, T: t}, func() (*Code, error) {
		equations, err := construct(n, k, t)
		if err != nil {
			return nil, err
		}
		// A program's size grows with ℓ, so this bounds the caches' memory for every code alike.
		programs := min(128, 2048/equations.Layers)
		c := &Code{
			n: n, k: k, equations: equations,
			decoders: newCache[blockSet, *simdgf.Program](programs),
			plans:    newCache[lostList, *RepairPlan](programs),
		}
		c.encoder = sync.OnceValues(func() (*simdgf.Program, error) {
			return c.compileDecoder((1<<(n-k) - 1) << k)
		})
		return c, nil
	})
}

// SubPacketization returns ℓ, the number of sub-symbols in a block.
func (c *Code) SubPacketization() int { return c.equations.Layers }

// Coefficients identifies the code's equations in at most 255 bytes that never change: n, k and t, then
// each block's group, coordinate, λ and ρ. Store it beside the data and compare it before decoding.
func (c *Code) Coefficients() []byte { return c.equations.Marshal() }

// ParityCheck returns a new copy of the matrix that maps every stripe to zero. Row pℓ+x is equation p
// of layer x, and column iℓ+x is sub-symbol x of block i.
func (c *Code) ParityCheck() [][]byte {
	layers := c.equations.Layers
	matrix := make([][]byte, c.equations.R*layers)
	for row := range matrix {
		matrix[row] = make([]byte, c.n*layers)
		for _, term := range c.equations.Equation(row%layers, row/layers) {
			matrix[row][term.Block*layers+term.Layer] = term.Factor
		}
	}
	return matrix
}

// Encode reads blocks[:k] and fills blocks[k:]. All n must have the same length.
func (c *Code) Encode(blocks [][]byte) error {
	length, missing, err := c.measure(blocks)
	if err != nil {
		return err
	}
	if missing != 0 {
		return fmt.Errorf("block %d is empty", bits.TrailingZeros32(uint32(missing)))
	}
	encoder, err := c.encoder()
	if err != nil {
		return err
	}
	return encoder.Run(length/c.equations.Layers, blocks, blocks)
}

// Reconstruct fills the blocks of length 0, reusing their capacity if it is enough. It trusts the other
// blocks, and may read all of them. On an error, blocks is unchanged.
func (c *Code) Reconstruct(blocks [][]byte) error {
	length, missing, err := c.measure(blocks)
	if err != nil || missing == 0 {
		return err
	}
	if err := c.checkLostCount(missing.size()); err != nil {
		return err
	}
	decoder, err := c.decoders.get(missing, func() (*simdgf.Program, error) { return c.compileDecoder(missing) })
	if err != nil {
		return err
	}
	for i, block := range blocks {
		if missing.has(i) {
			blocks[i] = slices.Grow(block, length)[:length]
		}
	}
	return decoder.Run(length/c.equations.Layers, blocks, blocks)
}

// measure returns the common length of the blocks that are not empty, and the set of those that are.
func (c *Code) measure(blocks [][]byte) (length int, missing blockSet, err error) {
	if len(blocks) != c.n {
		return 0, 0, fmt.Errorf("got %d blocks, need %d", len(blocks), c.n)
	}
	for i, block := range blocks {
		switch {
		case len(block) == 0:
			missing = missing.with(i)
		case length == 0:
			length = len(block)
		case len(block) != length:
			return 0, 0, fmt.Errorf("block %d has %d bytes, but an earlier one has %d", i, len(block), length)
		}
	}
	if length%c.equations.Layers != 0 {
		return 0, 0, fmt.Errorf("the block length %d is not a multiple of %d", length, c.equations.Layers)
	}
	return length, missing, nil
}

func (c *Code) checkLostCount(lost int) error {
	if lost > c.equations.R {
		return fmt.Errorf("%w: %d of %d, and the code tolerates %d", ErrTooManyLost, lost, c.n, c.equations.R)
	}
	return nil
}

func (c *Code) compileDecoder(lost blockSet) (*simdgf.Program, error) {
	return decodingSystem(c.equations, lost).compile(func(s construction.Symbol) simdgf.Region {
		if lost.has(s.Block) {
			return simdgf.Region{Space: simdgf.Output, Buffer: s.Block, Index: s.Layer}
		}
		return simdgf.Region{Space: simdgf.Input, Buffer: s.Block, Index: s.Layer}
	}, 0)
}

// A blockSet has a bit for each block.
type blockSet uint32

func (s blockSet) has(block int) bool      { return s>>block&1 != 0 }
func (s blockSet) with(block int) blockSet { return s | 1<<block }
func (s blockSet) size() int               { return bits.OnesCount32(uint32(s)) }

// rank returns how many members are below the block.
func (s blockSet) rank(block int) int { return (s & (1<<block - 1)).size() }

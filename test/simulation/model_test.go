package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
)

// The model follows the volume in cells, several to a page so that writes also change parts of pages.
// Each write fills its cells with its own stamp.
const cellSize = 1024

// A stamp names a write. Zeroes have stamp 0.
type stamp uint32

func fillCell(buf []byte, cell int, s stamp) {
	if s == 0 {
		clear(buf)
		return
	}
	// An odd period makes bytes that are moved within a cell show too.
	binary.LittleEndian.PutUint32(buf, uint32(s))
	binary.LittleEndian.PutUint32(buf[4:], uint32(cell))
	buf[8] = 0xec
	for filled := 9; filled < len(buf); filled *= 2 {
		copy(buf[filled:], buf[:filled])
	}
}

func readCell(buf []byte, cell int) (stamp, error) {
	var want [cellSize]byte
	s := stamp(binary.LittleEndian.Uint32(buf))
	if fillCell(want[:], cell, s); !bytes.Equal(buf[:cellSize], want[:]) {
		return 0, fmt.Errorf("cell %d holds bytes that nobody wrote there", cell)
	}
	return s, nil
}

// A change is a write or trim of one cell.
type change struct {
	stamp stamp
	// finished is the clock's reading when the call returned, or 0 if it has not.
	finished uint64
}

// A model is one writer's history. For each cell it has the last change that was flushed, and all after it.
type model struct {
	mu    sync.Mutex
	clock atomic.Uint64
	cells [][]change
	// unflushed are the cells that have more than one change.
	unflushed []int
	// inherited is what the next writer found. A flush of this one's that succeeds late must agree with it.
	inherited []stamp
}

func newModel(found []stamp) *model {
	m := &model{cells: make([][]change, len(found))}
	for cell, s := range found {
		m.cells[cell] = []change{{s, m.clock.Add(1)}}
	}
	return m
}

// begin notes a change to some cells, and returns what to call if it succeeds. Nobody else changes them meanwhile.
func (m *model) begin(first, count int, s stamp) (finish func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for cell := first; cell < first+count; cell++ {
		if m.cells[cell] = append(m.cells[cell], change{stamp: s}); len(m.cells[cell]) == 2 {
			m.unflushed = append(m.unflushed, cell)
		}
	}
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		now := m.clock.Add(1)
		for _, changes := range m.cells[first : first+count] {
			changes[len(changes)-1].finished = now
		}
	}
}

// flushed notes the success of a flush that began at the given reading of the clock.
func (m *model) flushed(began uint64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unflushed = slices.DeleteFunc(m.unflushed, func(cell int) bool {
		changes := m.cells[cell]
		for len(changes) > 1 && changes[1].finished != 0 && changes[1].finished <= began {
			changes = changes[1:]
		}
		m.cells[cell] = append(m.cells[cell][:0], changes...)
		return len(changes) == 1
	})
	return m.allows(m.inherited)
}

func (m *model) latest(cell int) stamp {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cells[cell][len(m.cells[cell])-1].stamp
}

// possible returns what each cell may hold after a crash.
func (m *model) possible() [][]stamp {
	m.mu.Lock()
	defer m.mu.Unlock()
	stamps := make([][]stamp, len(m.cells))
	for cell, changes := range m.cells {
		for _, c := range changes {
			stamps[cell] = append(stamps[cell], c.stamp)
		}
	}
	return stamps
}

// acknowledged returns what each cell may hold in a snapshot that is asked for now.
func (m *model) acknowledged() [][]stamp {
	m.mu.Lock()
	defer m.mu.Unlock()
	stamps := make([][]stamp, len(m.cells))
	for cell, changes := range m.cells {
		for _, c := range slices.Backward(changes) {
			if stamps[cell] = append(stamps[cell], c.stamp); c.finished != 0 {
				break
			}
		}
	}
	return stamps
}

// bequeath checks what the next writer found.
func (m *model) bequeath(found []stamp) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.inherited = found
	return m.allows(found)
}

func (m *model) allows(found []stamp) error {
	for cell, s := range found {
		if !slices.ContainsFunc(m.cells[cell], func(c change) bool { return c.stamp == s }) {
			return fmt.Errorf("a flushed write is lost: the next writer found %d in cell %d, whose history is %v", s, cell, m.cells[cell])
		}
	}
	return nil
}

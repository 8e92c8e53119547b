package nbd

import (
	"context"
	"slices"
	"sync"
)

// arena lends out parts of one fixed buffer, a part for each request, so it
// bounds both their number and their bytes. It lends the lowest part that
// fits: a light load touches few pages, and finds them in the CPU's cache.
type arena struct {
	memory   []byte
	maxLoans int
	// turn queues the borrowers, so that small loans cannot starve a large one.
	turn     chan struct{}
	returned chan struct{}

	mu    sync.Mutex
	loans int
	lent  []loan // the loans that are not empty, by offset
}

type loan struct{ offset, length int }

func newArena(size, maxLoans int) *arena {
	return &arena{
		memory:   make([]byte, size),
		maxLoans: maxLoans,
		turn:     make(chan struct{}, 1),
		returned: make(chan struct{}, 1),
	}
}

// borrow waits for length bytes, which may be none but not more than the arena's size.
func (a *arena) borrow(ctx context.Context, length int) (loan, error) {
	select {
	case a.turn <- struct{}{}:
	case <-ctx.Done():
		return loan{}, ctx.Err()
	}
	defer func() { <-a.turn }()
	for {
		if l, ok := a.tryBorrow(length); ok {
			return l, nil
		}
		select {
		case <-a.returned:
		case <-ctx.Done():
			return loan{}, ctx.Err()
		}
	}
}

func (a *arena) tryBorrow(length int) (loan, bool) {
	const cacheLine = 64
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.loans == a.maxLoans {
		return loan{}, false
	}
	l := loan{length: length}
	if length > 0 {
		i := 0
		for ; i < len(a.lent) && l.offset+length > a.lent[i].offset; i++ {
			l.offset = (a.lent[i].offset + a.lent[i].length + cacheLine - 1) &^ (cacheLine - 1)
		}
		if l.offset+length > len(a.memory) {
			return loan{}, false
		}
		a.lent = slices.Insert(a.lent, i, l)
	}
	a.loans++
	return l, true
}

func (a *arena) bytes(l loan) []byte {
	return a.memory[l.offset : l.offset+l.length : l.offset+l.length]
}

func (a *arena) giveBack(l loan) {
	a.mu.Lock()
	a.loans--
	if i := slices.Index(a.lent, l); i >= 0 {
		a.lent = slices.Delete(a.lent, i, i+1)
	}
	a.mu.Unlock()
	select {
	case a.returned <- struct{}{}:
	default:
	}
}

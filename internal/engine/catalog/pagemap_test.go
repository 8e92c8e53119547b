package catalog

import (
	"math/rand/v2"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

func emptyMap() *pageMap {
	return &pageMap{layers: lineage.Tree{}.Layers(), countLive: func(run, int64) {}}
}

func TestTheMapAgreesWithAnArray(t *testing.T) {
	const base = leavesPerDir*leafPages - leafPages // across two directories
	m := emptyMap()
	model, random, next := make([]location, 3*leafPages), rand.New(rand.NewPCG(1, 2)), run{}
	for step := range 3000 {
		count := 1 + random.Int64N(1<<random.IntN(14))
		r := run{random.Int64N(int64(len(model)) - count + 1), count, locate(firstSlot+step, random.Int64N(1000))}
		switch choice := random.IntN(6); {
		case choice < 2:
			r.at = []location{hole, lost}[choice]
		case choice == 2 && next.at.stored() && next.page+count <= int64(len(model)):
			r.page, r.at = next.page, next.at
		}
		next = run{page: r.end(), at: r.at.after(count)}

		m.countLive = func(old run, sign int64) {
			if sign > 0 {
				return
			}
			for i := range old.count {
				if model[old.page-base+i] != old.at.after(i) {
					t.Fatalf("step %d displaced %+v, which was not there", step, old)
				}
				model[old.page-base+i] = hole
			}
		}
		m.set(0, run{base + r.page, count, r.at})
		for i := range count {
			if model[r.page+i] != hole {
				t.Fatalf("step %d did not report what it displaced at %d", step, r.page+i)
			}
			model[r.page+i] = r.at.after(i)
		}
		for range 20 {
			if page := random.IntN(len(model)); m.get(base+int64(page)) != model[page] {
				t.Fatalf("after step %d page %d is at %v, want %v", step, page, m.get(base+int64(page)), model[page])
			}
		}
	}
	m.countLive = func(run, int64) {}
	m.set(0, run{0, MaxPages, hole})
	if emptied := (ledger.MapSize{Leaves: 3}); m.whole != emptied || m.dirty != emptied {
		t.Fatalf("an emptied map counts %+v, and %+v as dirty", m.whole, m.dirty)
	}
}

func TestMemoryForEachGiB(t *testing.T) {
	const pages = 1 << 30 / pageSize
	scattered, sequential := emptyMap(), emptyMap()
	for i, page := range rand.New(rand.NewPCG(1, 2)).Perm(pages) {
		scattered.set(0, run{int64(page), 1, locate(firstSlot, int64(i))})
		sequential.set(0, run{int64(i), 1, locate(firstSlot, int64(i))})
	}
	if scattered.memory > 5<<20/2*8/9 || sequential.memory > 40<<10 {
		t.Fatalf("a GiB takes %d bytes written at random, and %d in order", scattered.memory, sequential.memory)
	}
}

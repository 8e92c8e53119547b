package ledger

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// The disks are as ShardBytes says, which is what the operator and the commands go by.
func TestDisksOfTheStatedSizeStillDoOnceTheSnapshotsAreGone(t *testing.T) {
	for _, code := range append(codes, [3]int{22, 20, 1}, [3]int{24, 22, 1}, [3]int{28, 26, 1}) {
		for _, capacity := range []int64{shardset.MinCapacity, 1 << 30, 8 << 30, 64 << 30, 512 << 30} {
			for _, snapshot := range []bool{false, true} {
				t.Run(fmt.Sprint(code, capacity>>20, snapshot), func(t *testing.T) {
					m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(code, capacity, shardset.MinSparePercent))
					if snapshot {
						m.takeSnapshot()
						m.deleteSnapshots()
						m.leaves = m.leaves[:m.baseLeaves()]
					}
					m.age(0)
					for range 30 {
						if !m.allowsWrite() {
							t.Fatalf("a write waits for good on a disk of %d, and the budget is now %d", m.Disk, m.Budget)
						}
					}
				})
			}
		}
	}
}

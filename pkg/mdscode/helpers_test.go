package mdscode

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func mustNew(t *testing.T, n, k, tt int) *Code {
	t.Helper()
	c, err := New(n, k, tt)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func mustPlan(t *testing.T, c *Code, lost ...int) *RepairPlan {
	t.Helper()
	plan, err := c.PlanRepair(lost...)
	if err != nil {
		t.Fatalf("PlanRepair(%v): %v", lost, err)
	}
	return plan
}

// randomBlocks returns n blocks with sub-symbols of size bytes, the same each time.
func randomBlocks(c *Code, size int) [][]byte {
	random := rand.NewChaCha8([32]byte{})
	blocks := make([][]byte, c.n)
	for i := range blocks {
		blocks[i] = make([]byte, size*c.SubPacketization())
		_, _ = random.Read(blocks[i])
	}
	return blocks
}

func encodedStripe(t *testing.T, c *Code, size int) [][]byte {
	t.Helper()
	blocks := randomBlocks(c, size)
	if err := c.Encode(blocks); err != nil {
		t.Fatal(err)
	}
	return blocks
}

func checkReconstruct(t *testing.T, c *Code, stripe [][]byte, lost []int) {
	t.Helper()
	blocks := append([][]byte(nil), stripe...)
	for _, block := range lost {
		blocks[block] = bytes.Repeat([]byte{0xa5}, len(stripe[0]))[:0]
	}
	if err := c.Reconstruct(blocks); err != nil {
		t.Fatalf("Reconstruct without %v: %v", lost, err)
	}
	for _, block := range lost {
		if !bytes.Equal(blocks[block], stripe[block]) {
			t.Fatalf("Reconstruct without %v: block %d is wrong", lost, block)
		}
	}
}

// transfer returns what the helpers send for a plan.
func transfer(plan *RepairPlan, stripe [][]byte) [][]byte {
	size := len(stripe[0]) / plan.layers
	sent := make([][]byte, len(stripe))
	for helper, block := range stripe {
		for _, x := range plan.Reads(helper) {
			sent[helper] = append(sent[helper], block[x*size:][:size]...)
		}
	}
	return sent
}

func checkRepair(t *testing.T, c *Code, stripe [][]byte, lost []int) {
	t.Helper()
	plan := mustPlan(t, c, lost...)
	sent := transfer(plan, stripe)
	var rebuilt [][]byte
	for _, block := range lost {
		if sent[block] != nil {
			t.Fatalf("the plan for %v reads lost block %d", lost, block)
		}
		rebuilt = append(rebuilt, bytes.Repeat([]byte{0xa5}, len(stripe[0])))
	}
	if err := plan.Repair(sent, rebuilt); err != nil {
		t.Fatalf("Repair of %v: %v", lost, err)
	}
	for i, block := range lost {
		if !bytes.Equal(rebuilt[i], stripe[block]) {
			t.Fatalf("Repair of %v: block %d is wrong", lost, block)
		}
	}
	if reads := totalReads(plan); reads > c.k*c.SubPacketization() {
		t.Fatalf("the plan for %v reads %d sub-symbols, more than k blocks", lost, reads)
	}
}

func totalReads(plan *RepairPlan) int {
	total := 0
	for helper := range plan.reads {
		total += len(plan.Reads(helper))
	}
	return total
}

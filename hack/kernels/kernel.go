package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const wordBytes = 8

// A kernel is one assembly function. simdgf's pass type says what it computes.
type kernel struct {
	set  instructionSet
	rows int
	sum  bool

	lanes int // of the loop being emitted
	// column is the offset into every operand. The other two walk their lists once for each chunk.
	column, operands, tables reg.Register
}

func (k *kernel) emit(name string) {
	build.TEXT(name, build.NOSPLIT, "func(operands *uintptr, tables []byte, groups []int, singles int, fold bool, from, to int)")
	build.Pragma("noescape")
	if k.rows > 0 {
		k.set.prepare()
	}
	k.column = load("from")
	for _, k.lanes = range k.set.lanes() {
		k.columnLoop()
	}
	build.VZEROUPPER()
	build.RET()
}

func load(param string) reg.Register { return build.Load(build.Param(param), build.GP64()) }

// loop emits body, and before each round a test that jumps to its label to leave.
func (k *kernel) loop(name string, test func(done operand.LabelRef), body func()) {
	start := fmt.Sprintf("%s%d", name, k.lanes)
	build.Label(start)
	test(operand.LabelRef(start + "done"))
	body()
	build.JMP(operand.LabelRef(start))
	build.Label(start + "done")
}

// countDown emits a loop that takes step from count for as long as that leaves it at 0 or more.
func (k *kernel) countDown(name string, count reg.Register, step int, body func()) {
	start := fmt.Sprintf("%s%d", name, k.lanes)
	build.SUBQ(operand.Imm(uint64(step)), count)
	build.JL(operand.LabelRef(start + "done"))
	build.Label(start)
	body()
	build.SUBQ(operand.Imm(uint64(step)), count)
	build.JGE(operand.LabelRef(start))
	build.Label(start + "done")
}

func (k *kernel) columnLoop() {
	end := build.GP64()
	k.loop("columns", func(done operand.LabelRef) {
		build.LEAQ(operand.Mem{Base: k.column, Disp: k.lanes * k.vectorBytes()}, end)
		build.CMPQ(end, load("to"))
		build.JG(done)
	}, func() {
		k.operands = load("operands")
		k.tables = build.Load(build.Param("tables").Base(), build.GP64())
		var rows []chunk
		for range k.rows {
			rows = append(rows, k.zeros())
		}
		var sum chunk
		if k.sum {
			sum = k.zeros()
		}
		k.singles(rows, sum)
		if k.rows > 0 {
			k.groups(rows)
		}
		k.store(rows, sum)
		build.MOVQ(end, k.column)
	})
}

func (k *kernel) singles(rows []chunk, sum chunk) {
	count := load("singles")
	for atOnce := k.set.termsAtOnce(); atOnce > 0; atOnce-- {
		k.countDown(fmt.Sprintf("singles%dx", atOnce), count, atOnce, func() {
			var terms []chunk
			for range atOnce {
				terms = append(terms, k.loadOperand())
			}
			k.set.add(sum, terms)
			k.multiplyAdd(rows, terms)
		})
		if atOnce > 1 {
			build.ADDQ(operand.Imm(uint64(atOnce)), count)
		}
	}
}

func (k *kernel) groups(rows []chunk) {
	sizes := build.Load(build.Param("groups").Base(), build.GP64())
	count := build.Load(build.Param("groups").Len(), build.GP64())
	k.countDown("groups", count, 1, func() {
		others := build.GP64()
		build.MOVQ(operand.Mem{Base: sizes}, others)
		build.ADDQ(operand.Imm(wordBytes), sizes)
		build.DECQ(others)
		term := k.loadOperand()
		k.countDown("members", others, 1, func() {
			for lane, address := range k.nextOperand() {
				k.set.xor(address, term[lane], term[lane])
			}
		})
		k.multiplyAdd(rows, []chunk{term})
	})
}

func (k *kernel) multiplyAdd(rows, terms []chunk) {
	if len(rows) > 0 {
		k.set.multiplyAdd(rows, terms, operand.Mem{Base: k.tables})
		build.ADDQ(operand.U32(len(rows)*len(terms)*k.set.tableBytes()), k.tables)
	}
}

func (k *kernel) store(rows []chunk, sum chunk) {
	outputs := rows
	if k.sum {
		outputs = append(outputs, sum)
	}
	if k.sum && k.rows > 0 {
		folded := fmt.Sprintf("folded%d", k.lanes)
		fold := build.Load(build.Param("fold"), build.GP8())
		build.TESTB(fold, fold)
		build.JZ(operand.LabelRef(folded))
		for len(rows) > 0 {
			atOnce := min(len(rows), k.set.termsAtOnce())
			k.set.add(sum, rows[:atOnce])
			rows = rows[atOnce:]
		}
		build.Label(folded)
	}
	for _, output := range outputs {
		for lane, address := range k.nextOperand() {
			k.set.move(output[lane], address)
		}
	}
}

func (k *kernel) vectorBytes() int { return int(k.set.vector().Size()) }

func (k *kernel) zeros() chunk {
	c := make(chunk, k.lanes)
	for lane := range c {
		c[lane] = k.set.vector()
		k.set.xor(c[lane], c[lane], c[lane])
	}
	return c
}

// nextOperand returns the addresses of the next operand's chunk.
func (k *kernel) nextOperand() []operand.Mem {
	base := build.GP64()
	build.MOVQ(operand.Mem{Base: k.operands}, base)
	build.ADDQ(operand.Imm(wordBytes), k.operands)
	build.ADDQ(k.column, base)
	addresses := make([]operand.Mem, k.lanes)
	for lane := range addresses {
		addresses[lane] = operand.Mem{Base: base, Disp: lane * k.vectorBytes()}
	}
	return addresses
}

func (k *kernel) loadOperand() chunk {
	var c chunk
	for lane, address := range k.nextOperand() {
		c = append(c, k.set.vector())
		k.set.move(address, c[lane])
	}
	return c
}

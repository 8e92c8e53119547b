package main

import (
	"fmt"
	"slices"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const wordBytes = 8

// The shape of a usual pass. Larger ones work too: they go round the unrolled code again.
const (
	usualSingles      = 10
	usualGroups       = 3
	usualOtherMembers = 3
	usualPrefetches   = 12
)

// A loop handles as many whole chunks as are left.
type loop struct {
	lanes int // registers in a chunk
	// A streaming loop is for operands that come from main memory. It takes a cache line at a time,
	// prefetches, and writes past the cache, all of which only slows down work on cached operands.
	streaming bool
	// An unrolled loop gives each operand of a usual pass its own load instruction, from which the
	// processor learns the operand's stride.
	unrolled bool
}

// A kernel is one assembly function. simdgf's pass type says what it computes.
type kernel struct {
	set  instructionSet
	rows int
	sum  bool

	loop loop // the one being emitted
	// column is the offset into every operand. The other two walk their lists once for each chunk.
	column, operands, tables reg.Register
	labels                   int
}

func (k *kernel) emit(name string) {
	build.TEXT(name, build.NOSPLIT,
		"func(operands *uintptr, tables []byte, groups []int, singles int, fold bool, from, to int, "+
			"stream bool, prefetch []uintptr, ahead int)")
	build.Pragma("noescape")
	if k.rows > 0 {
		k.set.prepare()
	}
	k.column = load("from")
	for _, k.loop = range k.set.loops() {
		if k.loop.streaming {
			k.when(load("stream"), k.columnLoop)
		} else {
			k.columnLoop()
		}
	}
	build.VZEROUPPER()
	build.RET()
}

func load(param string) reg.Register { return build.Load(build.Param(param), build.GP64()) }

func (k *kernel) newLabel(purpose string) operand.LabelRef {
	k.labels++
	return operand.LabelRef(fmt.Sprintf("%s%d", purpose, k.labels))
}

// unless emits body behind a conditional jump over it.
func (k *kernel) unless(jump func(operand.Op), body func()) {
	skip := k.newLabel("skip")
	jump(skip)
	body()
	build.Label(string(skip))
}

// when emits body to run if a register is not zero.
func (k *kernel) when(value reg.Register, body func()) {
	build.TESTQ(value, value)
	k.unless(build.JZ, body)
}

// countDown emits a loop, with copies of body, that takes step from count for as long as that leaves
// it at 0 or more.
func (k *kernel) countDown(count reg.Register, step, copies int, body func()) {
	again, done := k.newLabel("again"), k.newLabel("done")
	for i := range copies {
		build.SUBQ(operand.U8(step), count)
		build.JL(done)
		if i == 0 {
			build.Label(string(again))
		}
		body()
	}
	build.SUBQ(operand.U8(step), count)
	build.JGE(again)
	build.Label(string(done))
}

func (k *kernel) copies(usual int) int {
	if k.loop.unrolled {
		return usual
	}
	return 1
}

func (k *kernel) columnLoop() {
	again, end := k.newLabel("columns"), build.GP64()
	build.Label(string(again))
	build.LEAQ(operand.Mem{Base: k.column, Disp: k.loop.lanes * k.vectorBytes()}, end)
	build.CMPQ(end, load("to"))
	k.unless(build.JG, func() {
		k.operands = load("operands")
		k.tables = build.Load(build.Param("tables").Base(), build.GP64())
		if k.loop.streaming {
			k.prefetch()
		}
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
		build.JMP(again)
	})
}

func (k *kernel) prefetch() {
	column, list := load("ahead"), build.Load(build.Param("prefetch").Base(), build.GP64())
	build.ADDQ(k.column, column)
	k.countDown(build.Load(build.Param("prefetch").Len(), build.GP64()), 1, usualPrefetches, func() {
		base := build.GP64()
		build.MOVQ(operand.Mem{Base: list}, base)
		build.ADDQ(operand.Imm(wordBytes), list)
		build.PREFETCHT0(operand.Mem{Base: base, Index: column, Scale: 1})
	})
}

func (k *kernel) singles(rows []chunk, sum chunk) {
	count := load("singles")
	copies := k.copies(usualSingles / k.set.termsAtOnce())
	for atOnce := k.set.termsAtOnce(); atOnce > 0; atOnce-- {
		k.countDown(count, atOnce, copies, func() {
			var terms []chunk
			for range atOnce {
				terms = append(terms, k.loadOperand())
			}
			k.set.add(sum, terms)
			k.multiplyAdd(rows, terms)
		})
		if atOnce > 1 {
			build.ADDQ(operand.U8(atOnce), count)
			copies = 1
		}
	}
}

func (k *kernel) groups(rows []chunk) {
	sizes := build.Load(build.Param("groups").Base(), build.GP64())
	count := build.Load(build.Param("groups").Len(), build.GP64())
	k.countDown(count, 1, k.copies(usualGroups), func() {
		others := build.GP64()
		build.MOVQ(operand.Mem{Base: sizes}, others)
		build.ADDQ(operand.Imm(wordBytes), sizes)
		build.DECQ(others)
		term := k.loadOperand()
		k.countDown(others, 1, k.copies(usualOtherMembers), func() {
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
		k.when(load("fold"), func() {
			for some := range slices.Chunk(rows, k.set.termsAtOnce()) {
				k.set.add(sum, some)
			}
		})
	}
	for _, output := range outputs {
		if k.loop.streaming {
			k.storeUnlessNowhere(output, k.set.move)
			k.storeUnlessNowhere(output, build.VMOVNTDQ)
			continue
		}
		for lane, address := range k.nextOperand() {
			k.set.move(output[lane], address)
		}
	}
}

func (k *kernel) storeUnlessNowhere(output chunk, move func(from, to operand.Op)) {
	base := k.nextBase()
	k.when(base, func() {
		for lane, address := range k.chunkAt(base) {
			move(output[lane], address)
		}
	})
}

func (k *kernel) vectorBytes() int { return int(k.set.vector().Size()) }

func (k *kernel) zeros() chunk {
	c := make(chunk, k.loop.lanes)
	for lane := range c {
		c[lane] = k.set.vector()
		k.set.xor(c[lane], c[lane], c[lane])
	}
	return c
}

// nextOperand returns the addresses of the next operand's chunk.
func (k *kernel) nextOperand() []operand.Mem { return k.chunkAt(k.nextBase()) }

func (k *kernel) nextBase() reg.Register {
	base := build.GP64()
	build.MOVQ(operand.Mem{Base: k.operands}, base)
	build.ADDQ(operand.Imm(wordBytes), k.operands)
	return base
}

func (k *kernel) chunkAt(base reg.Register) []operand.Mem {
	build.ADDQ(k.column, base)
	addresses := make([]operand.Mem, k.loop.lanes)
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

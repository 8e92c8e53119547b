package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A chunk is consecutive bytes of one operand, held in registers.
type chunk []reg.VecVirtual

// An instructionSet supplies the arithmetic that the kernels' common loops are built from.
type instructionSet interface {
	name() string
	vector() reg.VecVirtual
	// loops lists the kernel's loops in order. A chunk of the last is 64 bytes.
	loops() []loop
	// tableBytes is the size of one factor's table.
	tableBytes() int
	// termsAtOnce is how many terms add and multiplyAdd take at most.
	termsAtOnce() int
	prepare()
	move(from, to operand.Op)
	xor(a operand.Op, b, to reg.VecVirtual)
	add(to chunk, terms []chunk)
	// multiplyAdd adds the terms to each row, which may destroy them. Tables go by term, then by row.
	multiplyAdd(rows, terms []chunk, tables operand.Mem)
}

// avx512GFNI multiplies with one affine transformation, and adds two products in one instruction.
type avx512GFNI struct{}

func (avx512GFNI) name() string                           { return "avx512GFNI" }
func (avx512GFNI) vector() reg.VecVirtual                 { return build.ZMM() }
func (avx512GFNI) tableBytes() int                        { return 8 }
func (avx512GFNI) termsAtOnce() int                       { return 2 }
func (avx512GFNI) prepare()                               {}
func (avx512GFNI) move(from, to operand.Op)               { build.VMOVDQU64(from, to) }
func (avx512GFNI) xor(a operand.Op, b, to reg.VecVirtual) { build.VPXORQ(a, b, to) }

func (avx512GFNI) loops() []loop {
	return []loop{{lanes: 1, streaming: true, unrolled: true}, {lanes: 4}, {lanes: 1}}
}

func (s avx512GFNI) add(to chunk, terms []chunk) {
	const xorOfThree = 0x96
	for lane, sum := range to {
		if len(terms) == 2 {
			build.VPTERNLOGQ(operand.U8(xorOfThree), terms[0][lane], terms[1][lane], sum)
		} else {
			s.xor(terms[0][lane], sum, sum)
		}
	}
}

func (s avx512GFNI) multiplyAdd(rows, terms []chunk, tables operand.Mem) {
	for i, row := range rows {
		var matrices chunk
		for j := range terms {
			matrices = append(matrices, s.vector())
			build.VPBROADCASTQ(tables.Offset((j*len(rows)+i)*s.tableBytes()), matrices[j])
		}
		for lane := range row {
			var products []chunk
			for j, term := range terms {
				products = append(products, chunk{s.vector()})
				build.VGF2P8AFFINEQB(operand.U8(0), matrices[j], term[lane], products[j][0])
			}
			s.add(row[lane:lane+1], products)
		}
	}
}

// ymm is what the two 256-bit sets share.
type ymm struct{}

func (ymm) vector() reg.VecVirtual                 { return build.YMM() }
func (ymm) loops() []loop                          { return []loop{{lanes: 2, streaming: true}, {lanes: 2}} }
func (ymm) termsAtOnce() int                       { return 1 }
func (ymm) move(from, to operand.Op)               { build.VMOVDQU(from, to) }
func (ymm) xor(a operand.Op, b, to reg.VecVirtual) { build.VPXOR(a, b, to) }

func (s ymm) add(to chunk, terms []chunk) {
	for lane, sum := range to {
		s.xor(terms[0][lane], sum, sum)
	}
}

type avx2GFNI struct{ ymm }

func (avx2GFNI) name() string    { return "avx2GFNI" }
func (avx2GFNI) tableBytes() int { return 8 }
func (avx2GFNI) prepare()        {}

func (s avx2GFNI) multiplyAdd(rows, terms []chunk, tables operand.Mem) {
	for i, row := range rows {
		matrix := s.vector()
		build.VPBROADCASTQ(tables.Offset(i*s.tableBytes()), matrix)
		for lane, sum := range row {
			product := s.vector()
			build.VGF2P8AFFINEQB(operand.U8(0), matrix, terms[0][lane], product)
			s.xor(product, sum, sum)
		}
	}
}

// avx2 multiplies by looking up the two nibbles of each byte.
type avx2 struct {
	ymm
	lowNibbles reg.VecVirtual
}

func (*avx2) name() string    { return "avx2" }
func (*avx2) tableBytes() int { return 32 }

func (s *avx2) prepare() {
	s.lowNibbles = s.vector()
	mask := build.GP32()
	build.MOVL(operand.U32(0x0f), mask)
	build.VMOVD(mask, s.lowNibbles.AsX())
	build.VPBROADCASTB(s.lowNibbles.AsX(), s.lowNibbles)
}

func (s *avx2) multiplyAdd(rows, terms []chunk, tables operand.Mem) {
	low := terms[0]
	var high chunk
	for lane, bytes := range low {
		high = append(high, s.vector())
		build.VPSRLQ(operand.U8(4), bytes, high[lane])
		build.VPAND(s.lowNibbles, high[lane], high[lane])
		build.VPAND(s.lowNibbles, bytes, bytes)
	}
	for i, row := range rows {
		for half, nibbles := range []chunk{low, high} {
			table := s.vector()
			build.VBROADCASTI128(tables.Offset(i*s.tableBytes()+half*s.tableBytes()/2), table)
			for lane, sum := range row {
				product := s.vector()
				build.VPSHUFB(nibbles[lane], table, product)
				s.xor(product, sum, sum)
			}
		}
	}
}

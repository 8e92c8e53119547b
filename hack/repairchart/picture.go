package main

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
)

const pictureHeight = 184

// drawRepair shows which sub-symbols one repair of a (14,10,2) stripe reads, beside Reed-Solomon's.
func drawRepair(svg *bytes.Buffer) error {
	const n, k, t, lost = 14, 10, 2, 0
	code, err := mdscode.New(n, k, t)
	if err != nil {
		return err
	}
	plan, err := code.PlanRepair(lost)
	if err != nil {
		return err
	}
	subSymbols := code.SubPacketization()
	panel := func(left float64, name string, reads func(block, subSymbol int) bool) {
		const top, blockWidth, cellHeight = 36, 20, 7
		read := 0
		for block := range n {
			for x := range subSymbols {
				color := "#e4e4e4"
				if block == lost {
					color = "#d55e00"
				} else if reads(block, x) {
					color, read = "#0072b2", read+1
				}
				fmt.Fprintf(svg, `<rect x="%.0f" y="%d" width="%d" height="%d" fill="%s"/>`+"\n",
					left+float64(block*blockWidth), top+x*cellHeight, blockWidth-4, cellHeight-1, color)
			}
		}
		text(svg, left+n*blockWidth/2, 24, "middle", "black", fmt.Sprintf("%s reads %g blocks", name, float64(read)/float64(subSymbols)))
	}
	panel(20, "Reed-Solomon", func(block, _ int) bool { return block <= k })
	panel(344, "ecvolume", func(block, x int) bool { return slices.Contains(plan.Reads(block), x) })
	text(svg, width/2, 170, "middle", "#555", "One stripe on 14 shards. To rebuild the orange block, the blue parts are read.")
	return nil
}

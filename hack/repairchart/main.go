// Command repairchart draws what one repair reads, and how that falls as t grows, from mdscode's own plans.
//
// usage: repairchart DIRECTORY
package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"math"
	"os"
	"path/filepath"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
)

const (
	width, height            = 640, 360
	left, right, top, bottom = 60, 530, 50, 310
	maxT                     = 4
)

type series struct {
	n, k, maxT int
	color      string
}

var chartSeries = []series{{6, 4, 3, "#d55e00"}, {9, 6, 3, "#009e73"}, {14, 10, 4, "#0072b2"}}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: repairchart DIRECTORY")
	}
	err := errors.Join(
		writeSVG(filepath.Join(os.Args[1], "repair-traffic.svg"), height, drawChart),
		writeSVG(filepath.Join(os.Args[1], "repair.svg"), pictureHeight, drawRepair))
	if err != nil {
		log.Fatal(err)
	}
}

func writeSVG(path string, height int, draw func(*bytes.Buffer) error) error {
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="13">`+"\n",
		width, height)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="white"/>`)
	if err := draw(&svg); err != nil {
		return err
	}
	fmt.Fprintln(&svg, "</svg>")
	return os.WriteFile(path, svg.Bytes(), 0o600)
}

func drawChart(svg *bytes.Buffer) error {
	drawAxes(svg)
	for _, s := range chartSeries {
		if err := s.draw(svg); err != nil {
			return err
		}
	}
	return nil
}

func x(t int) float64         { return left + (float64(t)-0.75)*(right-left)/(maxT-0.5) }
func y(share float64) float64 { return bottom - share*(bottom-top) }

func text(svg *bytes.Buffer, x, y float64, anchor, color, words string) {
	fmt.Fprintf(svg, `<text x="%.0f" y="%.0f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, color, words)
}

func drawAxes(svg *bytes.Buffer) {
	text(svg, width/2, top/2, "middle", "black", "Bytes read to rebuild one shard, as a share of Reed-Solomon's (mean over the shards)")
	for percent := 0; percent <= 100; percent += 25 {
		level := y(float64(percent) / 100)
		fmt.Fprintf(svg, `<path d="M%d %.0fH%d" stroke="#ddd"/>`+"\n", left, level, right)
		text(svg, left-8, level+4, "end", "black", fmt.Sprintf("%d%%", percent))
	}
	text(svg, right+8, y(1)+4, "start", "black", "Reed-Solomon")
	for t := 1; t <= maxT; t++ {
		text(svg, x(t), bottom+22, "middle", "black", fmt.Sprintf("t = %d", t))
	}
}

func (s series) draw(svg *bytes.Buffer) error {
	var points []byte
	for t := 1; t <= s.maxT; t++ {
		share, err := meanShare(s.n, s.k, t)
		if err != nil {
			return err
		}
		points = fmt.Appendf(points, "%.0f,%.0f ", x(t), y(share))
		fmt.Fprintf(svg, `<circle cx="%.0f" cy="%.0f" r="4" fill="%s"/>`+"\n", x(t), y(share), s.color)
		text(svg, x(t), y(share)-9, "middle", s.color, fmt.Sprintf("%.0f%%", math.Round(100*share)))
		if t == s.maxT {
			text(svg, x(t)+22, y(share)+4, "start", s.color, fmt.Sprintf("n = %d, k = %d", s.n, s.k))
		}
	}
	fmt.Fprintf(svg, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", bytes.TrimSpace(points), s.color)
	return nil
}

// meanShare is what repairing one block reads on average, over k whole blocks.
func meanShare(n, k, t int) (float64, error) {
	code, err := mdscode.New(n, k, t)
	if err != nil {
		return 0, err
	}
	reads := 0
	for lost := range n {
		plan, err := code.PlanRepair(lost)
		if err != nil {
			return 0, err
		}
		for helper := range n {
			reads += len(plan.Reads(helper))
		}
	}
	return float64(reads) / float64(n*k*code.SubPacketization()), nil
}

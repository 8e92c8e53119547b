// Package progress shows how far a long job has come.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/ecvolume/ecvolume/internal/base/size"
)

const (
	eraseLine = "\r\x1b[K"
	barWidth  = 20
	interval  = 200 * time.Millisecond
)

// Line describes a job that took elapsed to do done bytes of total.
func Line(done, total int64, elapsed time.Duration) string {
	if total <= 0 {
		return size.Format(done)
	}
	fraction := min(max(float64(done)/float64(total), 0), 1)
	filled := int(fraction * barWidth)
	line := fmt.Sprintf("[%s%s] %3d%% %s of %s", strings.Repeat("#", filled), strings.Repeat(".", barWidth-filled),
		int(fraction*100), size.Format(done), size.Format(total))
	// Less than this says nothing about the rest.
	if fraction >= 0.0001 && fraction < 1 && elapsed >= time.Second {
		left := time.Duration(float64(elapsed) * (1 - fraction) / fraction)
		line += fmt.Sprintf(", %s left", left.Round(time.Second))
	}
	return line
}

// Terminal reports whether w is a terminal, and its width if it has one.
func Terminal(w io.Writer) (width int, ok bool) {
	file, ok := w.(*os.File)
	if !ok {
		return 0, false
	}
	width, _, err := term.GetSize(int(file.Fd()))
	return width, err == nil
}

// Above returns a writer for whole lines, which on a terminal first erases what a Meter has drawn.
func Above(out io.Writer) io.Writer {
	if _, terminal := Terminal(out); !terminal {
		return out
	}
	return erasing{out}
}

type erasing struct{ out io.Writer }

func (e erasing) Write(line []byte) (int, error) {
	n, err := e.out.Write(append([]byte(eraseLine), line...))
	return max(0, n-len(eraseLine)), err
}

// Meter redraws one line of a terminal. Anywhere else it writes nothing.
// It is safe for concurrent use.
type Meter struct {
	out   io.Writer
	label string
	start time.Time

	mu     sync.Mutex
	drawn  time.Time
	closed bool
}

// NewMeter starts the clock of a job.
func NewMeter(out io.Writer, label string) *Meter {
	_, terminal := Terminal(out)
	return &Meter{out: out, label: label, start: time.Now(), closed: !terminal}
}

// Update shows that done bytes of total are done. A total of 0 is unknown.
func (m *Meter) Update(done, total int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed || time.Since(m.drawn) < interval {
		return
	}
	m.drawn = time.Now()
	line := m.label + " " + Line(done, total, time.Since(m.start))
	if width, _ := Terminal(m.out); width > 0 && len(line) >= width {
		line = line[:width-1] // a line that wraps cannot be redrawn
	}
	_, _ = fmt.Fprintf(m.out, "\r%s\x1b[K", line)
}

// Close erases the line.
func (m *Meter) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.closed && !m.drawn.IsZero() {
		_, _ = io.WriteString(m.out, eraseLine)
	}
	m.closed = true
}

package object

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
)

// A pack holds pages of one region. Frame 0 is its table, and each later frame has framePages pages, or the last ones.
//
//	table   | page's number in the region 2 | digest 16 | for each page, in the order stored
const (
	framePages = 64
	frameSize  = framePages * PageSize
	digestSize = 16
	entrySize  = 2 + digestSize
)

// A Digest tells whether a page has changed.
type Digest [digestSize]byte

// DigestOf returns the start of a page's SHA-256.
func DigestOf(data []byte) Digest {
	sum := sha256.Sum256(data)
	return Digest(sum[:])
}

// A Page is a page of a pack. In a table it has no Data.
type Page struct {
	Number int
	Digest Digest
	Data   []byte
}

// MaxTableSize is how much of a pack of so many pages has its whole table.
func MaxTableSize(pages int) int { return headerSize + frameOverhead + pages*entrySize }

// MaxPackSize is the size of a buffer in which a pack of so many pages can be built or read.
func MaxPackSize(pages int) int {
	const lastFrameSlack = 64 // what frameRoom asks for beyond the content
	return MaxTableSize(pages) + pages*PageSize + (pages/framePages+1)*frameOverhead + lastFrameSlack
}

// A PackWriter builds a pack. The frames of pages go behind room for the table, which is known last.
type PackWriter struct {
	envelope
	out           []byte
	tableRoom     int
	table, staged []byte
	frames        uint32
}

// NewPackWriter builds a pack of up to maxPages in a buffer of MaxPackSize(maxPages).
func NewPackWriter(key *Key, name string, maxPages int, buffer []byte) *PackWriter {
	room := MaxTableSize(maxPages)
	return &PackWriter{
		envelope: newEnvelope(key, name), out: buffer[:room], tableRoom: room,
		table: make([]byte, 0, maxPages*entrySize), staged: bufpool.Get(min(maxPages, framePages) * PageSize)[:0],
	}
}

// Add copies a page that the pack does not have yet.
func (w *PackWriter) Add(page Page) {
	w.table = append(binary.LittleEndian.AppendUint16(w.table, uint16(page.Number)), page.Digest[:]...)
	if w.staged = append(w.staged, page.Data...); len(w.staged) == frameSize {
		w.flush()
	}
}

// Pages returns how many were added.
func (w *PackWriter) Pages() int { return len(w.table) / entrySize }

func (w *PackWriter) flush() {
	w.frames++
	w.out, w.staged = w.appendFrame(w.out, w.frames, w.staged), w.staged[:0]
}

// Finish returns the pack, which lies in the buffer.
func (w *PackWriter) Finish() []byte {
	if len(w.staged) > 0 {
		w.flush()
	}
	bufpool.Put(w.staged)
	start := w.appendFrame(w.header[:headerSize:headerSize], 0, w.table)
	pack := w.out[w.tableRoom-len(start):]
	copy(pack, start)
	return pack
}

// A Pack is one whose table has been read.
type Pack struct {
	// Table lists the pages in the order stored.
	Table []Page
	// Held has the pages in the Table.
	Held   PageSet
	frames *frameReader
}

// OpenPack reads the table from the start of a pack. It and Read overwrite what they are given.
func OpenPack(key *Key, name string, stored []byte) (*Pack, error) {
	frames, err := openFrames(key, name, stored)
	if err != nil {
		return nil, err
	}
	table, err := frames.next(RegionPages * entrySize)
	if err != nil {
		return nil, err
	}
	pack := &Pack{Table: make([]Page, 0, len(table)/entrySize), frames: frames}
	for ; len(table) > 0; table = table[entrySize:] {
		if len(table) < entrySize {
			return nil, frames.damaged("its table is cut")
		}
		number := int(binary.LittleEndian.Uint16(table))
		if number >= RegionPages || pack.Held.Has(number) {
			return nil, frames.damaged("its table has a wrong page")
		}
		pack.Held.Add(number)
		pack.Table = append(pack.Table, Page{Number: number, Digest: Digest(table[2:])})
	}
	return pack, nil
}

// Require fails unless the table has all these pages.
func (p *Pack) Require(pages PageSet) error {
	if pages.Without(p.Held) != (PageSet{}) {
		return p.frames.damaged("it lacks a page")
	}
	return nil
}

// Read visits the wanted pages, whose Data is valid during the call. It can be called once.
func (p *Pack) Read(wanted PageSet, visit func(Page)) error {
	if err := p.Require(wanted); err != nil {
		return err
	}
	p.frames.scratch = bufpool.Get(frameSize)
	defer bufpool.Put(p.frames.scratch)
	for pages := range slices.Chunk(p.Table, framePages) {
		content, err := p.frames.next(frameSize)
		if err != nil {
			return err
		}
		if len(content) != len(pages)*PageSize {
			return p.frames.damaged("a frame has the wrong size")
		}
		for i, page := range pages {
			if page.Data = content[i*PageSize:][:PageSize]; wanted.Has(page.Number) {
				visit(page)
			}
		}
	}
	return nil
}

package catalog

import (
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

// An outline says, in the form of ops, which pages the leaves of a chunk have. Each leaf is a trim of all of it, and
// then an op for each entry. A stamped leaf comes after two Dates, its oldest stamp and its stamp, and only it can
// have entries that are trims. Two Dates of zero lead back to leaves without a stamp.
type outline struct {
	ops     Ops
	stamped bool // the last leaf
}

func (o *outline) add(l numberedLeaf) {
	if l.stamp != 0 || o.stamped {
		o.ops, o.stamped = append(o.ops, DateOp(l.oldest), DateOp(l.stamp)), l.stamp != 0
	}
	o.ops.Add(Trim, l.number*leafPages, leafPages)
	for _, e := range l.entries {
		r, kind := e.unpack(l.number), Lose
		switch {
		case r.at.stored():
			kind = Write
		case r.at == trimmed:
			kind = Trim
		}
		o.ops.Add(kind, r.page, r.count)
	}
}

// readOutline returns the leaves, with the location unknown for each page that has data.
func readOutline(ops Ops, latest lineage.Stamp) (leaves []numberedLeaf, _ error) {
	var (
		next leaf // has the stamps
		// dated is true from the Dates until their leaf begins.
		dated bool
		end   int64
	)
	for _, op := range ops {
		last := len(leaves) - 1
		switch {
		case op.Kind == Date:
			next.oldest, next.stamp, dated = next.stamp, lineage.Stamp(op.Count), true
		case op.Kind == Trim && (dated || next.stamp == 0):
			inOrder := last < 0 || op.Page/leafPages > leaves[last].number || dated && op.Page/leafPages == leaves[last].number
			if !inOrder || op.Page%leafPages != 0 || op.Count%leafPages != 0 || next.oldest > next.stamp || next.stamp > latest {
				return nil, wire.ErrMalformed
			}
			// The trims of empty leaves run together.
			for page := op.Page; page < op.Page+op.Count; page += leafPages {
				leaves, end, dated = append(leaves, numberedLeaf{next, page / leafPages}), page, false
			}
		case dated || last < 0 || op.Page < end || op.Page+op.Count > (leaves[last].number+1)*leafPages:
			return nil, wire.ErrMalformed
		default:
			r := run{op.Page, op.Count, [...]location{Write: unknown, Trim: trimmed, Lose: lost}[op.Kind]}
			for page := r.page; page < r.end(); page += maxEntryPages {
				leaves[last].add(r.within(page, page+maxEntryPages))
			}
			end = r.end()
		}
	}
	return leaves, nil
}

package nbd

import "slices"

// The one metadata context, which tells data from holes.
const (
	allocationNamespace = "base:"
	allocationContext   = allocationNamespace + "allocation"
	allocationID        = 1
)

const (
	// maxExtents bounds a reply, and a client asks again for the rest.
	maxExtents = 4096
	extentSize = 8 // length 4 | state 4

	// The device is asked about one window at a time, since it holds up writes while it answers. A window
	// has at most 16,384 pages, and a request, of under 4 GiB, at most 72 windows, whatever the capacity.
	// They start small because qemu asks for one extent at a time.
	firstWindow = 256 << 10
	maxWindow   = 64 << 20
)

// answerMetaContext lists the contexts that match, or selects them.
func (c *conn) answerMetaContext(opt option, data []byte) error {
	selecting := opt == optSetMetaContext
	if selecting {
		c.reportsHoles = false // even if the option fails
	}
	name, queries, ok := parseMetaContextRequest(data)
	switch {
	case !ok:
		return c.refuse(opt, repErrInvalid, badLengths)
	case selecting && !c.structured:
		return c.refuse(opt, repErrInvalid, "metadata contexts need structured replies")
	case name != "":
		return c.refuse(opt, repErrUnknown, unknownExport)
	}
	matches, id := slices.Contains(queries, allocationContext), uint32(0)
	if selecting {
		c.reportsHoles, id = matches, allocationID
	} else if len(queries) == 0 || slices.Contains(queries, allocationNamespace) {
		matches = true
	}
	if matches {
		if err := c.replyOption(opt, repMetaContext, append(be.AppendUint32(nil, id), allocationContext...)); err != nil {
			return err
		}
	}
	return c.replyOption(opt, repAck, nil)
}

// parseMetaContextRequest reads: name length 4 | name | count 4 | count × (query length 4 | query).
func parseMetaContextRequest(data []byte) (name string, queries []string, ok bool) {
	if name, data, ok = cutString(data); !ok || len(data) < 4 {
		return "", nil, false
	}
	count := be.Uint32(data)
	for data = data[4:]; len(data) > 0; {
		var query string
		if query, data, ok = cutString(data); !ok {
			return "", nil, false
		}
		queries = append(queries, query)
	}
	return name, queries, uint32(len(queries)) == count
}

// cutString reads: length 4 | text.
func cutString(data []byte) (text string, rest []byte, ok bool) {
	if len(data) < 4 || int64(be.Uint32(data)) > int64(len(data)-4) {
		return "", nil, false
	}
	end := 4 + int(be.Uint32(data))
	return string(data[4:end]), data[end:], true
}

// extentsRoom returns the bytes that the answer to a block status request may take.
func extentsRoom(r request) int {
	if r.flags&cmdFlagOneExtent != 0 {
		return extentSize
	}
	return maxExtents * extentSize
}

// extents encodes consecutive extents, as many as its buffer holds.
type extents struct {
	encoded []byte
	end     int64
	full    bool
}

// extend says that the device has one state from the last end up to this one.
func (e *extents) extend(end int64, state uint32) {
	if e.full || end <= e.end {
		return
	}
	length, last := uint32(end-e.end), len(e.encoded)-extentSize
	switch {
	case last >= 0 && be.Uint32(e.encoded[last+4:]) == state:
		be.PutUint32(e.encoded[last:], be.Uint32(e.encoded[last:])+length) // all add up to a 32-bit length at most
	case len(e.encoded) == cap(e.encoded):
		e.full = true
	default:
		e.encoded = be.AppendUint32(be.AppendUint32(e.encoded, length), state)
	}
	e.end = end
}

// describeAllocation fills the start of room with extents that begin at the request's offset.
func describeAllocation(device Device, r request, room []byte) []byte {
	e := extents{encoded: room[:0:len(room)], end: int64(r.offset)}
	end := e.end + int64(r.length)
	for window := int64(firstWindow); e.end < end && !e.full; window = min(2*window, maxWindow) {
		windowEnd := min(e.end+window, end)
		for _, data := range device.Allocated(e.end, windowEnd-e.end) {
			e.extend(data.Offset, stateHole|stateZero)
			e.extend(data.Offset+data.Length, stateData)
		}
		e.extend(windowEnd, stateHole|stateZero)
	}
	return e.encoded
}

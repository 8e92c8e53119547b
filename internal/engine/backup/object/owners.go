package object

import (
	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

// encodeOwners stores a list of IDs as a table of the different ones, and then runs: a length and a place in the table.
func encodeOwners(owners []ID) []byte {
	var table []ID
	var runs []byte
	places := map[ID]int{0: 0}
	for start, end := 0, 0; start < len(owners); start = end {
		for end < len(owners) && owners[end] == owners[start] {
			end++
		}
		if _, known := places[owners[start]]; !known {
			table = append(table, owners[start])
			places[owners[start]] = len(table)
		}
		runs = wire.Append(runs, end-start, places[owners[start]])
	}
	return append(wire.Append(wire.Append(nil, len(table)), table...), runs...)
}

// readOwners fills owners exactly.
func readOwners(r *wire.Reader, owners []ID) {
	table := make([]ID, 1+r.Int(int64(len(owners))))
	for i := range table[1:] {
		table[i+1] = ID(r.Uint64())
	}
	for len(owners) > 0 {
		length, owner := r.Int(int64(len(owners))), table[r.Int(int64(len(table)-1))]
		if length == 0 {
			r.Fail()
			return
		}
		for i := range length {
			owners[i] = owner
		}
		owners = owners[length:]
	}
}

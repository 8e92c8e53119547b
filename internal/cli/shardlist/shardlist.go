// Package shardlist reads lists of shards' addresses as people write them.
package shardlist

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFile = 16 << 10

// A List has the shards' addresses by index. That of a missing shard is empty.
type List []string

var (
	comment = regexp.MustCompile(`#[^\r\n]*`)
	host    = regexp.MustCompile(`^[\w.:%-]*$`)
)

// Parse reads addresses that are set apart by commas, semicolons or white space. Only the
// first two can leave a place empty. A # starts a comment, and an address may be in quotes.
func Parse(text string) (List, error) {
	text = comment.ReplaceAllString(strings.TrimPrefix(text, "\ufeff"), "")
	var list List
	for place := range strings.SplitSeq(strings.ReplaceAll(text, ";", ","), ",") {
		words := strings.Fields(place)
		if len(words) == 0 {
			list = append(list, "")
		}
		for _, word := range words {
			address := strings.Trim(word, `"'`)
			if address != "" && !IsAddress(address) {
				return nil, fmt.Errorf("the address of shard %d, %.80q, is not HOST:PORT", len(list), word)
			}
			list = append(list, address)
		}
	}
	if !slices.ContainsFunc(list, func(address string) bool { return address != "" }) {
		return nil, errors.New("the list has no address")
	}
	return list, nil
}

// IsAddress reports whether text is HOST:PORT.
func IsAddress(text string) bool {
	name, port, err := net.SplitHostPort(text)
	number, portErr := strconv.ParseUint(port, 10, 16)
	return err == nil && portErr == nil && number != 0 && host.MatchString(name)
}

// ReadFile parses a file in UTF-8 or, if it has a byte-order mark, UTF-16.
func ReadFile(path string) (List, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxFile+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxFile {
		return nil, fmt.Errorf("%s is longer than %d bytes", path, maxFile)
	}
	list, err := Parse(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return list, nil
}

// EndsEmpty reports whether the list ended in a comma.
func (l List) EndsEmpty() bool { return len(l) > 0 && l[len(l)-1] == "" }

// Trimmed returns the list without a stray last comma, for a volume that is known to have n shards.
func (l List) Trimmed(n int) List {
	if len(l) == n+1 && l.EndsEmpty() {
		return l[:n]
	}
	return l
}

// Readings returns what the lists that were given one after another can mean, the most literal first.
// No two are equally long, so the volume's n picks one.
//
// A list that repeats an earlier address replaces what came before, since no shard is listed twice.
// Otherwise it may either replace that or continue it. A last comma may be a missing shard, or stray.
func Readings(given []List) []List {
	var joined List
	for _, list := range given {
		if slices.ContainsFunc(list, func(address string) bool { return address != "" && slices.Contains(joined, address) }) {
			joined = nil
		}
		joined = append(joined, list...)
	}
	last := given[len(given)-1]
	var readings []List
	for _, reading := range []List{last, joined, last.Trimmed(len(last) - 1), joined.Trimmed(len(joined) - 1)} {
		const fewestShards = 2
		if len(reading) >= fewestShards && !slices.ContainsFunc(readings, func(r List) bool { return len(r) == len(reading) }) {
			readings = append(readings, reading)
		}
	}
	if len(readings) == 0 {
		return []List{joined}
	}
	return readings
}

// Package feature names the changes to the stored format that this program knows. docs/format.md says how a volume
// turns one on.
//
// A new one is a variable in this file, made by Define with the next bit. Bits and names are for good.
package feature

import (
	"fmt"
	"strings"
)

// A Set has a bit for each feature, as a superblock's flags do.
type Set uint32

// Snapshots puts stamps in descriptors and in checkpoints, and their tree in the manifest.
var Snapshots = Define(0, "snapshots")

var (
	known Set
	names [32]string
)

// Define makes a feature known to the whole program. It is for initializing a package's variables.
func Define(bit int, name string) Set {
	if names[bit] != "" {
		panic(fmt.Sprintf("the features %s and %s have the same bit", names[bit], name))
	}
	names[bit], known = name, known|1<<bit
	return 1 << bit
}

// Known returns the features that this program knows.
func Known() Set { return known }

// String lists the features by name, or by flag where this program knows none.
func (s Set) String() string {
	var parts []string
	for bit, name := range names {
		if s&known&(1<<bit) != 0 {
			parts = append(parts, fmt.Sprintf("%q", name))
		}
	}
	if unknown := s &^ known; unknown != 0 || s == 0 {
		parts = append(parts, fmt.Sprintf("%#x", uint32(unknown)))
	}
	return strings.Join(parts, ", ")
}

// Package codelimit bounds the shape of an erasure code, for the code itself and for all that store or address its blocks.
package codelimit

const (
	// Blocks is the largest n, and so the most shards that a volume has. A set of them has to fit 32 bits.
	Blocks = 32
	// SubSymbols is the most that one block is cut into.
	SubSymbols = 256
)

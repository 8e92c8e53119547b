//go:build (amd64 || arm64) && !purego

package simdgf

// appendNibbleTables appends factor times each low nibble, then factor times each high nibble.
func appendNibbleTables(tables []byte, factor byte) []byte {
	tables = append(tables, products[factor][:16]...)
	for nibble := range byte(16) {
		tables = append(tables, Mul(factor, nibble<<4))
	}
	return tables
}

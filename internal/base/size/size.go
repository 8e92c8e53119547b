// Package size reads and writes byte counts as Kubernetes does.
package size

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"
)

// limit keeps sums of sizes far from overflow.
const limit = 1 << 60

var (
	// Exponents are kept short because comparing 1e999999999 takes minutes.
	wellFormed = regexp.MustCompile(`^[0-9.]{1,30}([a-zA-Z]{0,2}|[eE][0-9]{1,2})$`)
	nearMiss   = regexp.MustCompile(`(?i)^([0-9.]+) *([kmgtp])i?b?$`)
)

// Parse reads a size such as 512Mi or 10G. It refuses 10m, which Kubernetes
// takes for a hundredth of a byte.
func Parse(text string) (int64, error) {
	if !wellFormed.MatchString(text) || strings.ContainsAny(text, "mun") {
		return 0, advice(text)
	}
	quantity, err := resource.ParseQuantity(text)
	switch {
	case err != nil:
		return 0, advice(text)
	case quantity.CmpInt64(limit) > 0:
		return 0, errors.New("a size is at most 1Ei")
	case quantity.CmpInt64(quantity.Value()) != 0 && quantity.Format != resource.BinarySI:
		return 0, errors.New("not a whole number of bytes")
	}
	return quantity.Value(), nil
}

func advice(text string) error {
	match := nearMiss.FindStringSubmatch(text)
	if match == nil {
		return errors.New("not a size: write one like 512Mi, 10G or 4096")
	}
	number, unit := match[1], strings.ToUpper(match[2])
	return fmt.Errorf("not a size: write %s%si (powers of 1024) or %s%s (powers of 1000)",
		number, unit, number, strings.Replace(unit, "K", "k", 1))
}

// Format rounds a size for people to read.
func Format(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for ; value >= 1023.95; unit++ {
		value /= 1024
	}
	return fmt.Sprintf("%s %ciB", strings.TrimSuffix(fmt.Sprintf("%.1f", value), ".0"), "KMGTPE"[unit])
}

// Flag is a command-line flag that holds a size.
type Flag struct {
	Bytes int64
	Given bool
}

// Set implements pflag.Value.
func (f *Flag) Set(text string) (err error) {
	f.Bytes, err = Parse(text)
	f.Given = true
	return err
}

// Type implements pflag.Value.
func (*Flag) Type() string { return "SIZE" }

func (f *Flag) String() string { return resource.NewQuantity(f.Bytes, resource.BinarySI).String() }

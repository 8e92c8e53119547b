package size

import (
	"math"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "512Mi": 512 << 20, "1.5Gi": 3 << 29, "10G": 1e10, "1k": 1000, "1e6": 1e6, "0.1Ki": 103,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseSaysWhatToWrite(t *testing.T) {
	for text, want := range map[string]string{
		"10GB":        "write 10Gi (powers of 1024) or 10G (",
		"10m":         "write 10Mi (powers of 1024) or 10M (",
		"1000m":       "write 1000Mi",
		"4K":          "write 4Ki (powers of 1024) or 4k (",
		"2 GiB":       "write 2Gi",
		"":            "like 512Mi",
		"-1Gi":        "like 512Mi",
		"1.2.3":       "like 512Mi",
		"1e999999999": "like 512Mi",
		"1.5":         "whole number",
		"9Ei":         "at most",
		"1e30":        "at most",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) gave %v, want %q", text, err, want)
		}
	}
}

func TestFormat(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 1<<20 - 1: "1 MiB", 16 << 40: "16 TiB", math.MaxInt64: "8 EiB",
	} {
		if got := Format(bytes); got != want {
			t.Errorf("Format(%d) = %q, want %q", bytes, got, want)
		}
	}
}

// FuzzSize checks that a size is within bounds, and survives being printed as a flag.
func FuzzSize(f *testing.F) {
	for _, text := range []string{"0", "1.5Gi", "10G", "1e18", "1Ei", "2 GiB", "0.1Ki", "1e999999999"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var flag Flag
		if flag.Set(text) != nil {
			return
		}
		if again, err := Parse(flag.String()); err != nil || again != flag.Bytes || again < 0 || again > limit {
			t.Errorf("%q is %d, or %s, which reads back as %d, %v", text, flag.Bytes, Format(flag.Bytes), again, err)
		}
	})
}

package progress

import (
	"testing"
	"time"
)

func TestLine(t *testing.T) {
	for _, c := range []struct {
		done, total int64
		want        string
	}{
		{0, 4096, "[....................]   0% 0 B of 4 KiB"},
		{1024, 4096, "[#####...............]  25% 1 KiB of 4 KiB, 1m30s left"},
		{8192, 4096, "[####################] 100% 8 KiB of 4 KiB"},
		{1, 16 << 40, "[....................]   0% 1 B of 16 TiB"},
		{2048, 0, "2 KiB"},
	} {
		if got := Line(c.done, c.total, 30*time.Second); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

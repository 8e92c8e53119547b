package process

import (
	"encoding/json"
	"strings"
	"testing"
)

// It needs a temporary directory with less than 9 TiB free.
func TestDisksThatAreTooSmallAreNamed(t *testing.T) {
	t.Parallel()
	expectWarning := func(v *volume, p *process, want int) {
		t.Helper()
		var summary struct {
			SmallDisks []struct {
				Index                  int
				Address                string
				RoomBytes, NeededBytes int64
			}
		}
		must(t, json.Unmarshal([]byte(p.succeeds()), &summary))
		warning := p.stderr.String()
		if len(summary.SmallDisks) != want || strings.Contains(warning, "needs 9.6 TiB on each") != (want > 0) {
			t.Errorf("%v gave %+v and %q", p.Args[1], summary, warning)
		}
		for i, disk := range summary.SmallDisks {
			if disk.Index != i || disk.Address != v.shards[i].address || !strings.Contains(warning, disk.Address) ||
				disk.RoomBytes <= 0 || disk.NeededBytes <= max(disk.RoomBytes, 8<<40) {
				t.Errorf("%v gave %+v and %q", p.Args[1], disk, warning)
			}
		}
	}
	v := startShards(t, 3, plainText)
	expectWarning(v, v.run("format", "--k=2", "--capacity=16Ti", "-ojson"), 3)

	v = startShards(t, 3, plainText)
	expectWarning(v, v.run("format", "--k=2", "--capacity=1Mi", "-ojson"), 0)
	server := v.serveNBD()
	expectWarning(v, v.bare("grow", "--socket=nbd.sock", "--capacity=2Mi", "-ojson"), 0)
	expectWarning(v, v.bare("grow", "--socket=nbd.sock", "--capacity=16Ti", "-ojson"), 3)
	server.kill()
	v.kill(2) // nothing is known of its disk
	expectWarning(v, v.run("grow", "--capacity=16Ti", "-ojson"), 2)
}

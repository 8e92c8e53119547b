package process

import (
	"io"
	"net/http"
	"regexp"
	"strconv"
	"testing"
)

const withMetrics = "--metrics-listen=127.0.0.1:0"

// metric scrapes the process for one series.
func (p *process) metric(series string) float64 {
	p.t.Helper()
	response, err := http.Get(p.logs(`url=(\S+)\n`)[1])
	must(p.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(p.t, err)
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (\S+)$`).FindSubmatch(text)
	if match == nil {
		p.t.Fatalf("%s is not among\n%s", series, text)
	}
	value, err := strconv.ParseFloat(string(match[1]), 64)
	must(p.t, err)
	return value
}

func TestMetricsFollowWhatHappens(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "8Mi", plainText)
	v.kill(0)
	v.shards[0] = v.serve(v.shards[0].dir, v.shards[0].address, withMetrics)
	data := v.fill(4 * mebibyte)
	expect := func(p *process, series string, low, high float64) {
		t.Helper()
		if got := p.metric(series); got < low || got > high {
			t.Errorf("%s is %v, want %v to %v", series, got, low, high)
		}
	}
	shard := v.shards[0].process
	expect(shard, "ecvolume_shard_used_bytes", 2*mebibyte, 3*mebibyte)
	expect(shard, "ecvolume_shard_checksum_failures_total", 0, 0)
	v.rot(0)
	v.expectContent(data)
	expect(shard, "ecvolume_shard_checksum_failures_total", 1, 1000)

	engine := v.serveNBD(withMetrics)
	expect(engine, "ecvolume_engine_capacity_bytes", 8*mebibyte, 8*mebibyte)
	expect(engine, "ecvolume_engine_live_bytes", 4*mebibyte, 4*mebibyte)
	expect(engine, "ecvolume_engine_waiting", 0, 0)
	v.kill(1, 2)
	growing := v.bare("grow", "--socket", "nbd.sock", "--capacity", "9Mi").start()
	eventually(t, "the engine says that it waits", func() bool { return engine.metric("ecvolume_engine_waiting") == 1 })
	expect(engine, `ecvolume_engine_waiting_for{reason="Shards"}`, 1, 1)
	expect(engine, `ecvolume_engine_waiting_for{reason="Space"}`, 0, 0)
	v.restart(1, 2)
	growing.succeeds()
	expect(engine, `ecvolume_engine_waiting_for{reason="Shards"}`, 0, 0)
	expect(engine, "ecvolume_engine_waiting", 0, 0)
}

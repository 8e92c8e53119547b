package metrics

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// Engine is the metrics of a block engine. It can be scraped while the volume
// is still waiting to open.
type Engine struct {
	stats     figures[engineStats]
	durations *prometheus.HistogramVec
	failures  *prometheus.CounterVec
	waits     volume.Waits
	volume    atomic.Pointer[volume.Volume]
}

type engineStats struct {
	volume.Stats
	open     bool
	capacity int64
}

// NewEngine returns the metrics of an engine whose volume is not open yet.
func NewEngine() *Engine {
	e := &Engine{
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "ecvolume_engine_request_duration_seconds", Help: "How long requests took.",
			Buckets: prometheus.ExponentialBuckets(25e-6, 2.5, 16),
		}, []string{"operation"}),
		failures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "ecvolume_engine_request_failures_total", Help: "Requests that failed, other than those given up by their callers.",
		}, []string{"operation"}),
	}
	type stats = engineStats
	e.stats = figures[stats]{e.current, []figure[stats]{
		gauge("engine_waiting", "1 while the volume is opening, or its I/O waits.", func(s stats) int64 { return oneIf(!s.open || s.Waiting != "") }),
		gauge("engine_write_shards", "Shards that take writes.", func(s stats) int64 { return int64(s.WriteSet) }),
		gauge("engine_capacity_bytes", "The volume's size.", func(s stats) int64 { return s.capacity }),
		gauge("engine_live_bytes", "Bytes written and not since trimmed.", func(s stats) int64 { return s.LiveBytes }),
		gauge("engine_snapshots", "Snapshots of the volume.", func(s stats) int64 { return int64(s.Snapshots) }),
		gauge("engine_snapshot_bytes", "Bytes that only snapshots hold.", func(s stats) int64 { return s.SnapshotBytes }),
		counter("engine_written_bytes", "Bytes that users wrote.", func(s stats) int64 { return s.WrittenBytes }),
		counter("engine_logged_bytes", "Bytes that went to the log, with cleaning and checkpoints but without parity.", func(s stats) int64 { return s.LoggedBytes }),
		counter("engine_checksum_failures", "Reads from shards that failed their checksums.", func(s stats) int64 { return int64(s.ChecksumFailures) }),
	}}
	for _, reason := range volume.WaitReasons {
		desc := prometheus.NewDesc("ecvolume_engine_waiting_for", "1 for what opening or I/O has been waiting for, after 3 s.",
			nil, prometheus.Labels{"reason": string(reason)})
		e.stats.list = append(e.stats.list, figure[stats]{desc, prometheus.GaugeValue, func(s stats) int64 { return oneIf(s.WaitingFor == reason) }})
	}
	return e
}

// Waits is for the volume's Options. Through it the metrics say what opening waits for.
func (e *Engine) Waits() *volume.Waits { return &e.waits }

// Waiting says what the volume's opening or I/O waits for. Both results are empty if nothing does.
func (e *Engine) Waiting() (reason volume.WaitReason, words string) {
	stats := e.current()
	return stats.WaitingFor, stats.Waiting
}

// SnapshotBytes returns the data that only snapshots hold, or nil while the volume is opening.
func (e *Engine) SnapshotBytes() *int64 {
	if stats := e.current(); stats.open {
		return &stats.SnapshotBytes
	}
	return nil
}

func (e *Engine) current() engineStats {
	v := e.volume.Load()
	if v == nil {
		var opening engineStats
		opening.WaitingFor, opening.Waiting = e.waits.Current()
		return opening
	}
	return engineStats{v.Stats(), true, v.Capacity()}
}

// Describe implements prometheus.Collector.
func (e *Engine) Describe(out chan<- *prometheus.Desc) {
	e.stats.Describe(out)
	e.durations.Describe(out)
	e.failures.Describe(out)
}

// Collect implements prometheus.Collector.
func (e *Engine) Collect(out chan<- prometheus.Metric) {
	e.stats.Collect(out)
	e.durations.Collect(out)
	e.failures.Collect(out)
}

// Watch starts reporting on v. Only requests made through the result are timed.
func (e *Engine) Watch(v *volume.Volume) *TimedVolume {
	e.volume.Store(v)
	named := func(name string) operation {
		return operation{e.durations.WithLabelValues(name), e.failures.WithLabelValues(name)}
	}
	return &TimedVolume{v, named("read"), named("write"), named("trim"), named("flush")}
}

// TimedVolume is a Volume that times its requests.
type TimedVolume struct {
	*volume.Volume
	read, write, trim, flush operation
}

func (v *TimedVolume) Read(ctx context.Context, p []byte, offset int64) error {
	return v.read.record(ctx, func() error { return v.Volume.Read(ctx, p, offset) })
}

func (v *TimedVolume) Write(ctx context.Context, p []byte, offset int64) error {
	return v.write.record(ctx, func() error { return v.Volume.Write(ctx, p, offset) })
}

func (v *TimedVolume) Trim(ctx context.Context, offset, length int64) error {
	return v.trim.record(ctx, func() error { return v.Volume.Trim(ctx, offset, length) })
}

func (v *TimedVolume) Flush(ctx context.Context) error {
	return v.flush.record(ctx, func() error { return v.Volume.Flush(ctx) })
}

type operation struct {
	duration prometheus.Observer
	failures prometheus.Counter
}

func (o operation) record(ctx context.Context, request func() error) error {
	start := time.Now()
	err := request()
	o.duration.Observe(time.Since(start).Seconds())
	if err != nil && ctx.Err() == nil {
		o.failures.Inc()
	}
	return err
}

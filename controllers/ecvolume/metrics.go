package ecvolume

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

var registered = promauto.With(metrics.Registry)

type volumeGauge struct {
	*prometheus.GaugeVec
	value func(*v1alpha1.ECVolumeStatus) int64
}

func gauge(name, help string, value func(*v1alpha1.ECVolumeStatus) int64) volumeGauge {
	options := prometheus.GaugeOpts{Name: "ecvolume_" + name, Help: help}
	return volumeGauge{registered.NewGaugeVec(options, []string{"namespace", "volume"}), value}
}

func counter(name, help string) prometheus.Counter {
	return registered.NewCounter(prometheus.CounterOpts{Name: "ecvolume_" + name + "_total", Help: help})
}

func oneIf(holds bool) int64 {
	if holds {
		return 1
	}
	return 0
}

var volumeGauges = []volumeGauge{
	gauge("ready", "1 while the volume can be read and written.", func(s *v1alpha1.ECVolumeStatus) int64 {
		return oneIf(meta.IsStatusConditionTrue(s.Conditions, v1alpha1.ConditionReady))
	}),
	gauge("copying", "1 while the volume is being filled from its source, and that is not failing.", func(s *v1alpha1.ECVolumeStatus) int64 {
		return oneIf(s.Phase == v1alpha1.PhaseCopying && s.Copy != nil && !s.Copy.Failing)
	}),
	gauge("shards", "The volume's n.", func(s *v1alpha1.ECVolumeStatus) int64 { return int64(s.TotalShards) }),
	gauge("healthy_shards", "Shards that answer and hold all their data.", func(s *v1alpha1.ECVolumeStatus) int64 { return int64(s.HealthyShards) }),
	gauge("write_tolerance_shards", "Shards that can be lost without pausing writes.", func(s *v1alpha1.ECVolumeStatus) int64 { return int64(s.Tolerance.Writes) }),
	gauge("data_tolerance_shards", "Shards that can be lost without losing data.", func(s *v1alpha1.ECVolumeStatus) int64 { return int64(s.Tolerance.Data) }),
	gauge("snapshots", "Snapshots that the volume's shards list.", func(s *v1alpha1.ECVolumeStatus) int64 { return int64(len(s.Snapshots)) }),
	gauge("snapshot_bytes", "Bytes that only snapshots hold.", func(s *v1alpha1.ECVolumeStatus) int64 { return s.SnapshotBytes }),
	gauge("snapshot_space_short", "1 while the shards' disks have little room left for what snapshots hold.", func(s *v1alpha1.ECVolumeStatus) int64 {
		return oneIf(len(s.Snapshots) > 0 && meta.IsStatusConditionFalse(s.Conditions, v1alpha1.ConditionSpacious))
	}),
	gauge("used_bytes", "Bytes on all the volume's shards.", func(s *v1alpha1.ECVolumeStatus) (sum int64) {
		for _, shard := range s.Shards {
			sum += shard.UsedBytes
		}
		return sum
	}),
}

var (
	replacements     = counter("shard_replacements", "Replacement disks that were made.")
	repairFailures   = counter("repair_failures", "Repair Jobs that failed.")
	rebuiltBytes     = counter("repair_rebuilt_bytes", "Bytes that repairs wrote.")
	readBytes        = counter("repair_read_bytes", "Bytes that repairs read.")
	reedSolomonBytes = counter("repair_reed_solomon_bytes", "Bytes that Reed-Solomon would have read for the same repairs.")
	scrubFailures    = counter("scrub_failures", "Scrub Jobs that failed.")
	damagedBlocks    = counter("scrub_damaged_blocks", "Blocks that failed their checksums in a scrub.")

	repairSeconds = registered.NewHistogram(prometheus.HistogramOpts{
		Name: "ecvolume_repair_duration_seconds", Help: "How long the repair Jobs that succeeded took.", Buckets: prometheus.ExponentialBuckets(1, 4, 9),
	})
)

func recordMetrics(volume types.NamespacedName, status *v1alpha1.ECVolumeStatus) {
	for _, gauge := range volumeGauges {
		gauge.WithLabelValues(volume.Namespace, volume.Name).Set(float64(gauge.value(status)))
	}
}

func forgetMetrics(volume types.NamespacedName) {
	for _, gauge := range volumeGauges {
		gauge.DeleteLabelValues(volume.Namespace, volume.Name)
	}
}

func countRepair(run *v1alpha1.RepairStatus) {
	add(rebuiltBytes, run.RebuiltBytes)
	add(readBytes, run.ReadBytes)
	add(reedSolomonBytes, run.ReedSolomonBytes)
	if run.Error != "" {
		repairFailures.Inc()
		return
	}
	repairSeconds.Observe(run.CompletionTime.Sub(run.StartTime.Time).Seconds())
}

// add takes a figure from a pod's termination message. A counter panics at a negative one.
func add(counter prometheus.Counter, amount int64) { counter.Add(float64(max(amount, 0))) }

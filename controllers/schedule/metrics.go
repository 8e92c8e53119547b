package schedule

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
)

func gauge(name, help string) *prometheus.GaugeVec {
	options := prometheus.GaugeOpts{Name: "ecvolume_schedule_" + name, Help: help}
	return promauto.With(metrics.Registry).NewGaugeVec(options, []string{"namespace", "schedule"})
}

var (
	failing     = gauge("failing", "1 while a schedule's last run is failing, or overran the next.")
	lastSuccess = gauge("last_success_timestamp_seconds", "The time to which all of a schedule's PVCs can be brought back, or 0.")
)

func recordMetrics(schedule *v1alpha1.ECSchedule) {
	var fails, success float64
	if state.Of(schedule.Status.Conditions).IsFailed() {
		fails = 1
	}
	if at := schedule.Status.LastSuccessTime; at != nil {
		success = float64(at.Unix())
	}
	failing.WithLabelValues(schedule.Namespace, schedule.Name).Set(fails)
	lastSuccess.WithLabelValues(schedule.Namespace, schedule.Name).Set(success)
}

func forgetMetrics(key client.ObjectKey) {
	failing.DeleteLabelValues(key.Namespace, key.Name)
	lastSuccess.DeleteLabelValues(key.Namespace, key.Name)
}

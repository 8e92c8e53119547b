package metrics

import "github.com/prometheus/client_golang/prometheus"

// A figure is one metric, read at each scrape from a snapshot S.
type figure[S any] struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(S) int64
}

func gauge[S any](name, help string, value func(S) int64) figure[S] {
	return figure[S]{prometheus.NewDesc("ecvolume_"+name, help, nil, nil), prometheus.GaugeValue, value}
}

func counter[S any](name, help string, value func(S) int64) figure[S] {
	return figure[S]{prometheus.NewDesc("ecvolume_"+name+"_total", help, nil, nil), prometheus.CounterValue, value}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

// figures is a prometheus.Collector that takes one snapshot for each scrape.
type figures[S any] struct {
	snapshot func() S
	list     []figure[S]
}

func (f figures[S]) Describe(out chan<- *prometheus.Desc) {
	for _, figure := range f.list {
		out <- figure.desc
	}
}

func (f figures[S]) Collect(out chan<- prometheus.Metric) {
	snapshot := f.snapshot()
	for _, figure := range f.list {
		out <- prometheus.MustNewConstMetric(figure.desc, figure.kind, float64(figure.value(snapshot)))
	}
}

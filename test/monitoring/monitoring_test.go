// Package monitoring checks the alerts, the dashboard and their manual against
// the metrics that the programs have.
package monitoring

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	operator "sigs.k8s.io/controller-runtime/pkg/metrics"

	_ "github.com/ecvolume/ecvolume/controllers/ecvolume" // these register the operator's metrics
	_ "github.com/ecvolume/ecvolume/controllers/schedule"
	"github.com/ecvolume/ecvolume/internal/metrics"
)

const (
	alerts    = "../../config/prometheus/alerts.yaml"
	dashboard = "../../config/prometheus/dashboard.json"
	manual    = "../../docs/monitoring.md"
)

func read(t *testing.T, path string) string {
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func findAll(t *testing.T, pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	if len(found) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	return found
}

func realMetrics(t *testing.T) []string {
	registry, ok := operator.Registry.(prometheus.Collector)
	if !ok {
		t.Fatalf("the operator's registry is a %T", operator.Registry)
	}
	descriptions := make(chan *prometheus.Desc)
	go func() {
		defer close(descriptions)
		for _, collector := range []prometheus.Collector{registry, metrics.Shard(nil), metrics.NewEngine()} {
			collector.Describe(descriptions)
		}
	}()
	var text strings.Builder
	for description := range descriptions {
		text.WriteString(description.String())
	}
	return findAll(t, `fqName: "(ecvolume_\w+)"`, text.String())
}

func TestQueriesAndTheManualNameRealMetrics(t *testing.T) {
	exists := map[string]bool{}
	for _, name := range realMetrics(t) {
		exists[name] = true
		if strings.HasSuffix(name, "_duration_seconds") { // a histogram
			exists[name+"_bucket"], exists[name+"_count"], exists[name+"_sum"] = true, true, true
		}
		if !strings.Contains(read(t, manual), "`"+name+"`") {
			t.Errorf("the manual lacks %s", name)
		}
	}
	for _, path := range []string{alerts, dashboard, manual} {
		for _, name := range findAll(t, `\b(ecvolume_\w+)`, read(t, path)) {
			if !exists[name] {
				t.Errorf("%s names %s, which no program has", path, name)
			}
		}
	}
}

func TestEveryAlertHasATestAndARunbookEntry(t *testing.T) {
	for _, alert := range findAll(t, `alert: (\w+)`, read(t, alerts)) {
		if !strings.Contains(read(t, "alerts_test.yaml"), "alertname: "+alert+"\n") {
			t.Errorf("%s has no test", alert)
		}
		if !strings.Contains(read(t, manual), "| `"+alert+"` |") {
			t.Errorf("%s has no runbook entry", alert)
		}
	}
}

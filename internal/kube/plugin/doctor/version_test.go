package doctor

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestTheOldestVersionIsTheCharts(t *testing.T) {
	chart, err := os.ReadFile("../../../../hack/chart/Chart.yaml")
	if want := fmt.Sprintf(`kubeVersion: ">=%s.0-0"`, oldestKubernetes); err != nil || !strings.Contains(string(chart), want) {
		t.Errorf("the chart lacks %s: %v", want, err)
	}
}

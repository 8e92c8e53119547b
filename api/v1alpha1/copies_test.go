package v1alpha1_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = DescribeTable("A manifest for snapshots and copies", func(ctx SpecContext, kind, spec, refusal string) {
	err := tryOut(ctx, "apiVersion: ecvolume.io/v1alpha1\nkind: "+kind+"\nmetadata: {name: new}\nspec: {"+spec+"}")
	if refusal == "" {
		Expect(err).NotTo(HaveOccurred())
	} else {
		Expect(err).To(MatchError(ContainSubstring(refusal)))
	}
},
	Entry(nil, "ECSnapshot", "volume: data", ""),
	Entry(nil, "ECSnapshot", "volume: other/data", "spec.volume"),
	Entry(nil, "ECBackup", "snapshot: monday", ""),
	Entry(nil, "ECBackup", "snapshot: --full", "spec.snapshot"),
	Entry(nil, "ECBackup", "snapshot: "+strings.Repeat("a", 129), "spec.snapshot"),
	Entry(nil, "ECBackup", "snapshot: monday, store: postgres-password", "begins with ecvolume-store-"),
	Entry(nil, "ECSchedule", "schedule: '*/15 2-4 * * MON', selector: {}, backup: {store: ecvolume-store-far}", ""),
	Entry(nil, "ECSchedule", "schedule: '@daily'", "spec.selector"),
	Entry(nil, "ECSchedule", "schedule: '@every 1s', selector: {}", "write minute, hour"),
	Entry(nil, "ECSchedule", "schedule: 'TZ=UTC 0 0 * * *', selector: {}", "goes into timeZone"),
	Entry(nil, "ECSchedule", "schedule: '@daily', selector: {}, keepSnapshots: 0", "keepSnapshots"),
	Entry(nil, "ECVolume", "n: 3, k: 2, capacity: 1Gi, source: {backup: {snapshot: Monday_1}}", ""),
	Entry(nil, "ECVolume", "n: 3, k: 2, capacity: 1Gi, source: {}", "exactly one"),
	Entry(nil, "ECVolume", "n: 3, k: 2, capacity: 1Gi, source: {snapshot: monday, volume: data}", "exactly one"),
)

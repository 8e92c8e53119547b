//go:build e2e

// Package e2e tests ecvolume on a real cluster. Run it with `make e2e`.
//
// Specs run in parallel, each in a namespace of its own. One that disturbs a node or the operator is Serial.
package e2e

import (
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

func TestE2E(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(cluster.Patience)
	SetDefaultEventuallyPollingInterval(250 * time.Millisecond)
	SetDefaultConsistentlyPollingInterval(250 * time.Millisecond)
	// Without this, an Eventually that is given the spec's context would wait for as long as the spec may run.
	EnforceDefaultTimeoutsWhenUsingContexts()
	RunSpecs(t, "End to end")
}

var _ = BeforeSuite(func() {
	Expect(cluster.Connect()).To(Succeed())
})

var _ = JustAfterEach(func(ctx SpecContext) { cluster.DescribeFailure(ctx) })

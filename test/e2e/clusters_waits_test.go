//go:build e2e

package e2e

import (
	. "github.com/onsi/ginkgo/v2"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("A wait's reason", Label("clusters"), func() {
	It("is on the PVC and its pod while a quota keeps the shards out", func(ctx SpecContext) {
		app := newMountedApp(ctx)
		app.kubectl(ctx, "create", "quota", "few-claims", "--hard", "persistentvolumeclaims=1")
		app.kubectl(ctx, "wait", "quota", "few-claims", "--for=jsonpath={.status.used.persistentvolumeclaims}=0", "--timeout", cluster.Patience.String())
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", `parameters: {"n": "2", k: "1"}`)
		app.deploy(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.awaitEvent(ctx, mountedName, "few-claims")
		app.awaitWaitingPod(ctx, "few-claims")

		app.kubectl(ctx, "delete", "quota", "few-claims")
		app.awaitPod(ctx)
	})
})

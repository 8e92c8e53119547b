// Command ecvolume-operator is ecvolume's Kubernetes side: the controllers and the CSI driver.
package main

import (
	"os"

	ctrl "sigs.k8s.io/controller-runtime"

	"github.com/ecvolume/ecvolume/cmd/ecvolume-operator/app"
)

func main() {
	if app.Command().ExecuteContext(ctrl.SetupSignalHandler()) != nil {
		os.Exit(1)
	}
}

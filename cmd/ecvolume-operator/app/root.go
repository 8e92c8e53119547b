// Package app is the command line of ecvolume-operator.
package app

import (
	"flag"
	"os"

	"github.com/spf13/cobra"
	"k8s.io/klog/v2"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"

	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/keeper"
)

// Command returns the root command, which runs the controllers.
func Command() *cobra.Command {
	var (
		settings settings
		logging  zap.Options
	)
	root := &cobra.Command{
		Use:          "ecvolume-operator",
		Short:        "Run the controllers of erasure-coded volumes",
		Args:         cobra.NoArgs,
		SilenceUsage: true,
		PersistentPreRun: func(*cobra.Command, []string) {
			log := zap.New(zap.UseFlagOptions(&logging))
			ctrl.SetLogger(log)
			klog.SetLogger(log)
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return runManager(cmd.Context(), settings) },
	}
	flags := root.Flags()
	flags.StringVar(&settings.Namespace, "namespace", os.Getenv("POD_NAMESPACE"), "the operator's own namespace, which holds each volume's CA")
	flags.StringVar(&settings.Image, "image", "", "the image of the pods that the operator makes (default: that of its own pod, $POD_NAME)")
	flags.IntVar(&settings.MaxRepairs, "max-concurrent-repairs", 4, "the most repair Jobs at once, over all volumes")
	flags.IntVar(&settings.MaxScrubs, "max-concurrent-scrubs", 2, "the most scrub Jobs at once, over all volumes")
	flags.IntVar(&settings.maxBackups, "max-concurrent-backups", 8, "the most backup Jobs at once, over all volumes")
	flags.BoolVar(&settings.leaderElect, "leader-elect", true, "work only while holding the lease")
	flags.StringVar(&settings.metricsAddress, "metrics-bind-address", ":8080", "where to serve Prometheus metrics; 0 for nowhere")
	flags.StringVar(&settings.probeAddress, "health-probe-bind-address", ":8081", "where to serve /healthz and /readyz; 0 for nowhere")

	var shared flag.FlagSet
	logging.BindFlags(&shared)
	config.RegisterFlags(&shared)
	root.PersistentFlags().AddGoFlagSet(&shared)
	root.AddCommand(csi.ControllerCommand(), csi.NodeCommand(), keeper.Command(), keeper.HolderCommand(), keeper.AttachCommand(), engine.Command())
	return root
}

package plugin

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/kube/plugin/bundle"
	"github.com/ecvolume/ecvolume/internal/kube/plugin/doctor"
)

const defaultBundle = "ecvolume-bundle.tar.gz"

type doctorOptions struct {
	*cluster
	nodes  []string
	bundle string
	output format
}

func doctorCommand(c *cluster) *cobra.Command {
	o := doctorOptions{cluster: c}
	cmd := &cobra.Command{
		Use:   "doctor [--bundle [FILE]]",
		Short: "Check the cluster and its nodes, and say what to change",
		Long: `Check Kubernetes' version, the installation, each node's kernel, modules and kubelet
directory, the StorageClasses, the failure domains, the room left in quotas, that the
nodes reach the shards, and the volumes. It fails if it finds a Problem. What it has no
right to see, or gets no answer about, is Unchecked: that is no failure, and no all-clear.

It changes no object and starts no pod. It asks each node's kubelet for its flags
(nodes/proxy), and runs a short script in the node plugin's pod (pods/exec), which may
load the fuse and loop modules. A node has 30 s for each, and connects to at most 32
shards. With --namespace, only that namespace's volumes are looked at.

--bundle also writes the findings, objects, Events and logs for a bug report. It reads
no Secret or ConfigMap, and blanks environment values, others' annotations, class
parameters and mount options. Names, labels and addresses stay, so look through it
before you share it. Of each log it takes the last 2,000 lines, up to 1 MiB.`,
		Example: `  kubectl ecvolume doctor
  kubectl ecvolume doctor --bundle report.tar.gz`,
		Args: o.takeBundleName,
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&o.nodes, "node", nil, "ask only these `NODES` (default all that the node plugin is meant for)")
	flags.StringVar(&o.bundle, "bundle", "", "also write a new `FILE` for a bug report; without a name, "+defaultBundle)
	flags.Lookup("bundle").NoOptDefVal = defaultBundle
	o.output.addFlag(cmd)
	return cmd
}

// takeBundleName lets a space stand before the file's name, which for a flag with an optional value is an argument.
func (o *doctorOptions) takeBundleName(cmd *cobra.Command, args []string) error {
	if len(args) == 1 && o.bundle == defaultBundle {
		o.bundle, args = args[0], nil
	}
	if o.bundle == "" && cmd.Flags().Changed("bundle") {
		return errors.New("--bundle names no file")
	}
	return cobra.NoArgs(cmd, args)
}

func (o *doctorOptions) run(cmd *cobra.Command, _ []string) error {
	if err := o.connect(); err != nil {
		return err
	}
	seen, err := doctor.Observe(cmd.Context(), doctor.Cluster{
		Reader: o.Client, Core: o.core.RESTClient(), Exec: o.exec,
		Namespace: o.namespace, Confined: cmd.Flags().Changed("namespace"), Nodes: o.nodes,
	})
	if err != nil {
		return err
	}
	report := doctor.Judge(seen)
	err = show(cmd, o.output, report, report.String())
	if err == nil && o.bundle != "" {
		err = o.writeBundle(cmd, seen, report)
	}
	if problems := report.Count(doctor.Problem); err == nil && problems > 0 {
		return fmt.Errorf("problems found: %d", problems)
	}
	return err
}

func (o *doctorOptions) writeBundle(cmd *cobra.Command, seen *doctor.Snapshot, report doctor.Report) error {
	file, err := os.OpenFile(o.bundle, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	missing, err := bundle.Write(cmd.Context(), file, bundle.Source{Reader: o.Client, Logs: o.core, Seen: seen, Report: report})
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(o.bundle))
	}
	cmd.PrintErrf("Wrote %s.\n", o.bundle)
	if missing > 0 {
		cmd.PrintErrf("Things that could not be read: %d. Its missing.txt lists them.\n", missing)
	}
	return nil
}

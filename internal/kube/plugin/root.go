// Package plugin is kubectl ecvolume, with a file for each verb.
package plugin

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"k8s.io/cli-runtime/pkg/genericclioptions"

	"github.com/ecvolume/ecvolume/internal/base/program"
)

// Main runs the plugin on this process's command line, and returns the exit status.
func Main() int {
	root := NewCommand()
	// kubectl asks a program of this name to complete a plugin's arguments.
	if filepath.Base(os.Args[0]) == "kubectl_complete-ecvolume" {
		root.SetArgs(append([]string{cobra.ShellCompRequestCmd}, os.Args[1:]...))
	}
	return program.Run(root)
}

// NewCommand returns the root command.
func NewCommand() *cobra.Command {
	c := &cluster{}
	c.exec = c.execInPod
	return newCommand(c)
}

func newCommand(c *cluster) *cobra.Command {
	root := &cobra.Command{
		Use:         "kubectl-ecvolume",
		Annotations: map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl ecvolume"},
		Short:       "Plan, watch and look after ECVolumes",
		Long: `kubectl ecvolume plans, watches and looks after ECVolumes. Put kubectl-ecvolume on
your PATH. It takes kubectl's usual flags, such as --namespace and --context. For
shell completion, put a link to it named kubectl_complete-ecvolume there too.`,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	c.flags = genericclioptions.NewConfigFlags(true)
	c.flags.AddFlags(root.PersistentFlags())
	cobra.CheckErr(root.RegisterFlagCompletionFunc("namespace", c.completeNamespace))
	root.AddCommand(planCommand(), statusCommand(c), replaceCommand(c), scrubCommand(c), importCommand(c), exportCommand(c),
		snapshotCommand(c), cloneCommand(c), backupCommand(c), restoreCommand(c), scheduleCommand(c), recoverCommand(c), doctorCommand(c))
	return root
}

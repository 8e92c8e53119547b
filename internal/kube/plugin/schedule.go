package plugin

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

func scheduleCommand(c *cluster) *cobra.Command {
	var (
		output          format
		spec            v1alpha1.ECScheduleSpec
		selector, store string
		keepBackups     int32
	)
	cmd := &cobra.Command{
		Use: "schedule NAME CRON", Short: "Take snapshots and backups on a schedule",
		Long: `Make an ECSchedule for the PVCs that a selector picks, by default all of this driver's
in the namespace. kubectl gets, edits and deletes it.`,
		Example: "  kubectl ecvolume schedule nightly '30 2 * * *' --selector app=postgres --keep-backups 30",
		Args:    program.Arguments("NAME", "CRON"),
	}
	flags := cmd.Flags()
	output.addFlag(cmd)
	addStoreFlag(cmd, &store)
	flags.StringVarP(&selector, "selector", "l", "", "the PVCs' `LABELS`, as kubectl takes them")
	flags.StringVar(&spec.TimeZone, "time-zone", "UTC", "a `NAME` such as Europe/Paris")
	flags.Int32Var(&spec.KeepSnapshots, "keep-snapshots", 7, "how many snapshots of each volume stay")
	flags.Int32Var(&keepBackups, "keep-backups", 0, "how many backups of each volume stay; with 0 it makes none")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		labels, err := metav1.ParseToLabelSelector(selector)
		switch {
		case err != nil:
			return fmt.Errorf("--selector: %w", err)
		case spec.KeepSnapshots < 1:
			return errors.New("--keep-snapshots is at least 1")
		case keepBackups != 0:
			spec.Backup = &v1alpha1.ScheduledBackup{Store: v1alpha1.StoreName(store), Keep: keepBackups}
		case flags.Changed("store"):
			return errors.New("--store needs --keep-backups")
		}
		if err := c.connect(); err != nil {
			return err
		}
		spec.Schedule, spec.Selector = args[1], *labels
		schedule := &v1alpha1.ECSchedule{ObjectMeta: metav1.ObjectMeta{Namespace: c.namespace, Name: args[0]}, Spec: spec}
		if err := c.Create(cmd.Context(), schedule); err != nil {
			return err
		}
		return show(cmd, output, schedule, fmt.Sprintf("Made the schedule. 'kubectl get ecschedule %s -o wide' says how it goes.\n", schedule.Name))
	}
	return cmd
}

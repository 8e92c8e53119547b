// Package program has what the command-line programs share: signals, errors
// and the exit status.
package program

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// Run runs root on this process's command line, and returns the exit status.
// A signal ends the command's context, and a second one kills the process.
func Run(root *cobra.Command) int {
	ctx, stop := signal.NotifyContext(context.Background(), stopSignals()...)
	defer stop()
	context.AfterFunc(ctx, stop)

	root.SilenceErrors, root.SilenceUsage = true, true
	if build, ok := debug.ReadBuildInfo(); ok {
		root.Version = build.Main.Version
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", cmd.CommandPath(), Explain(ctx, err))
		return 1
	}
	return 0
}

// Explain puts a command's error on one line.
func Explain(ctx context.Context, err error) string {
	text := err.Error()
	if ctx.Err() != nil {
		// Some errors come over the network, where only their text survives.
		text = strings.NewReplacer(ctx.Err().Error(), "interrupted", context.Cause(ctx).Error(), "interrupted").Replace(text)
	}
	return strings.Join(strings.Fields(text), " ")
}

// Require marks flags as required.
func Require(cmd *cobra.Command, flags ...string) {
	for _, flag := range flags {
		cobra.CheckErr(cmd.MarkFlagRequired(flag))
	}
}

// Arguments is cobra.ExactArgs, with a message that names the arguments.
func Arguments(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != len(names) {
			return fmt.Errorf("expected %s, and got %d arguments", strings.Join(names, " and "), len(args))
		}
		return nil
	}
}

// Interruptible leaves work behind when ctx ends, for the process's exit to
// clear up. A call that waits on a pipe or a terminal cannot be cancelled.
func Interruptible[T any](ctx context.Context, work func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

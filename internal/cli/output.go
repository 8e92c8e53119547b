package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
)

// output is the flags that say how a command reports its result.
type output struct {
	format, file string
}

func (o *output) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&o.format, "output", "o", "text", "`FORMAT` of the summary: text or json")
	cmd.Flags().StringVar(&o.file, "summary-file", "", "also write the JSON summary to `FILE`; one named termination-log gets at most 4096 bytes, and so not every lost range")
}

// summarize runs a verb and reports its result, which is a struct that
// prints as text and marshals as JSON. A failure's JSON has the key "error".
func summarize[S fmt.Stringer](cmd *cobra.Command, o *output, verb func() (S, error)) error {
	if o.format != "text" && o.format != "json" {
		return fmt.Errorf("--output is text or json, not %q", o.format)
	}
	var file *os.File
	if o.file != "" {
		var err error
		if file, err = os.Create(o.file); err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
	}

	result, failure := verb()
	if failure == nil && o.format == "text" {
		_, failure = fmt.Fprintln(cmd.OutOrStdout(), result)
	}
	var why string
	if failure != nil {
		why = program.Explain(cmd.Context(), failure)
	}
	if file != nil {
		failure = errors.Join(failure, writeJSON(file, result, why, o.fileLimit()))
	}
	if o.format == "json" {
		failure = errors.Join(failure, writeJSON(cmd.OutOrStdout(), result, why, summary.NoLimit))
	}
	return failure
}

// fileLimit knows a container's termination message by its usual name. Any other file gets the whole summary.
func (o *output) fileLimit() int {
	if filepath.Base(o.file) == "termination-log" {
		return summary.TerminationLimit
	}
	return summary.NoLimit
}

func writeJSON(w io.Writer, result fmt.Stringer, failure string, limit int) error {
	line, err := summary.Encode(result, failure, limit)
	if err == nil {
		_, err = w.Write(line)
	}
	return err
}

// shardVerb completes cmd as a verb that works on a volume's shards and ends
// with a summary.
func shardVerb[S fmt.Stringer](cmd *cobra.Command, verb func(context.Context, *connection, []string) (S, error)) *cobra.Command {
	var (
		t target
		o output
	)
	t.addFlags(cmd)
	o.addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return summarize(cmd, &o, func() (S, error) {
			return withShards(cmd, &t, func(ctx context.Context, c *connection) (S, error) { return verb(ctx, c, args) })
		})
	}
	return cmd
}

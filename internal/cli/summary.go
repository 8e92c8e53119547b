package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
)

// maxSummaryError keeps a summary within a container's termination message,
// which Kubernetes cuts at 4096 bytes.
const maxSummaryError = 2000

// output is the flags that say how a command reports its result.
type output struct {
	format, file string
}

func (o *output) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&o.format, "output", "o", "text", "`FORMAT` of the summary: text or json")
	cmd.Flags().StringVar(&o.file, "summary-file", "", "also write the JSON summary to `FILE`")
}

// summarize runs a verb and reports its result, which is a struct that
// prints as text and marshals as JSON. A failure's JSON has the key "error".
func summarize[S fmt.Stringer](cmd *cobra.Command, o *output, verb func() (S, error)) error {
	if o.format != "text" && o.format != "json" {
		return fmt.Errorf("--output is text or json, not %q", o.format)
	}
	var jsonTo []io.Writer
	if o.format == "json" {
		jsonTo = append(jsonTo, cmd.OutOrStdout())
	}
	if o.file != "" {
		file, err := os.Create(o.file)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		jsonTo = slices.Insert(jsonTo, 0, io.Writer(file))
	}

	summary, failure := verb()
	if failure == nil && o.format == "text" {
		_, failure = fmt.Fprintln(cmd.OutOrStdout(), summary)
	}
	return errors.Join(failure, writeJSON(cmd.Context(), io.MultiWriter(jsonTo...), summary, failure))
}

func writeJSON(ctx context.Context, w io.Writer, summary fmt.Stringer, failure error) error {
	encoded, err := json.Marshal(summary)
	if err != nil {
		return err
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(encoded, &fields); err != nil {
		return err
	}
	if failure != nil {
		text := program.Explain(ctx, failure)
		if fields["error"], err = json.Marshal(text[:min(len(text), maxSummaryError)]); err != nil {
			return err
		}
	}
	return json.NewEncoder(w).Encode(fields)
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

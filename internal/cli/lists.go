package cli

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/cli/shardlist"
)

// repeated is a flag that keeps each value it is given. An empty one takes back those before it.
type repeated []string

func (r *repeated) Set(text string) error {
	if *r = append(*r, text); text == "" {
		*r = nil
	}
	return nil
}

func (*repeated) Type() string     { return "strings" }
func (r *repeated) String() string { return strings.Join(*r, ",") }

// items splits the values of a flag in which an empty place means nothing.
func (r *repeated) items() []string {
	return strings.FieldsFunc(r.String(), func(c rune) bool { return c == ',' || unicode.IsSpace(c) })
}

// explainSplitLists wraps a verb's check of its arguments. A shell cuts a list at its spaces,
// and the rest must be taken neither for an unknown command nor for a file to export to.
func explainSplitLists(check cobra.PositionalArgs, shards *repeated) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		err := check(cmd, args)
		cut := strings.HasSuffix(shards.String(), ",")
		stray := slices.IndexFunc(args, func(arg string) bool {
			_, notList := shardlist.Parse(arg)
			return notList == nil || err != nil && strings.Trim(arg, ",0123456789") == ""
		})
		if stray >= 0 && (err != nil || cut) {
			return fmt.Errorf("%q looks like part of a list: write the list without spaces, or put it in quotes", args[stray])
		}
		return err
	}
}

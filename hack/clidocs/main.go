// Command clidocs writes docs/cli.md from the programs' own help.
package main

//go:generate go run . ../../docs/cli.md

import (
	"fmt"
	"log"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ecvolume/ecvolume/internal/cli"
	"github.com/ecvolume/ecvolume/internal/kube/plugin"
)

// A flag that this many verbs have is described once, under their program.
const commonFrom = 7

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: clidocs FILE")
	}
	if err := os.WriteFile(os.Args[1], []byte(reference()), 0o644); err != nil {
		log.Fatal(err)
	}
}

func reference() string {
	cobra.EnableCommandSorting = false
	var b strings.Builder
	b.WriteString("# Command reference\n\n<!-- Generated from the programs' help by `make generate`. Do not edit. -->\n")
	for _, root := range []*cobra.Command{cli.NewCommand(), plugin.NewCommand()} {
		describeProgram(&b, root)
	}
	return b.String()
}

func describeProgram(b *strings.Builder, root *cobra.Command) {
	fmt.Fprintf(b, "\n## %s\n\n%s\n\n| Command | Purpose |\n| --- | --- |\n", root.CommandPath(), root.Long)
	uses := map[string]int{}
	var common []string
	for _, verb := range verbsOf(root) {
		fmt.Fprintf(b, "| [`%s`](#%s) | %s |\n", strings.TrimPrefix(verb.CommandPath(), root.CommandPath()+" "), strings.ReplaceAll(verb.CommandPath(), " ", "-"), verb.Short)
		for _, flag := range flagsOf(verb) {
			if uses[row(flag)]++; uses[row(flag)] == commonFrom {
				common = append(common, row(flag))
			}
		}
	}
	slices.Sort(common)
	writeTable(b, "Common flag", common)

	for _, verb := range verbsOf(root) {
		fmt.Fprintf(b, "\n### %s\n\n```\n%s %s\n```\n\n%s\n", verb.CommandPath(), verb.Parent().CommandPath(), verb.Use, verb.Long)
		var own, shared []string
		for _, flag := range flagsOf(verb) {
			if slices.Contains(common, row(flag)) {
				shared = append(shared, "`--"+flag.Name+"`")
			} else {
				own = append(own, row(flag))
			}
		}
		writeTable(b, "Flag", own)
		if len(shared) == len(common) && len(shared) > 0 {
			b.WriteString("\nIt takes all the common flags.\n")
		} else if len(shared) > 0 {
			fmt.Fprintf(b, "\nOf the common flags it takes %s.\n", strings.Join(shared, ", "))
		}
		if verb.Example != "" {
			fmt.Fprintf(b, "\n```sh%s\n```\n", strings.ReplaceAll("\n"+verb.Example, "\n  ", "\n"))
		}
	}
}

// verbsOf returns each verb, followed by those under it.
func verbsOf(parent *cobra.Command) (verbs []*cobra.Command) {
	for _, verb := range parent.Commands() {
		verbs = append(append(verbs, verb), verbsOf(verb)...)
	}
	return verbs
}

func flagsOf(verb *cobra.Command) (flags []*pflag.Flag) {
	verb.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			flags = append(flags, flag)
		}
	})
	return flags
}

func row(flag *pflag.Flag) string {
	argument, usage := pflag.UnquoteUsage(flag)
	name := strings.TrimSpace("--" + flag.Name + " " + argument)
	if flag.Shorthand != "" {
		name += "`, `-" + flag.Shorthand
	}
	if !slices.Contains([]string{"", "0", "false", "[]"}, flag.DefValue) {
		usage += " (default " + flag.DefValue + ")"
	}
	return fmt.Sprintf("| `%s` | %s |\n", name, usage)
}

func writeTable(b *strings.Builder, heading string, rows []string) {
	if len(rows) > 0 {
		fmt.Fprintf(b, "\n| %s | Meaning |\n| --- | --- |\n%s", heading, strings.Join(rows, ""))
	}
}

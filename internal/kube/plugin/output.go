package plugin

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"sigs.k8s.io/yaml"
)

// format is the flag --output. Empty means text.
type format string

func (f *format) addFlag(cmd *cobra.Command) {
	cmd.Flags().VarP(f, "output", "o", "print json or yaml instead of text")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("output", cobra.FixedCompletions([]string{"json", "yaml"}, cobra.ShellCompDirectiveNoFileComp)))
}

func (f *format) Set(value string) error {
	if value != "json" && value != "yaml" {
		return errors.New("write json or yaml")
	}
	*f = format(value)
	return nil
}

func (f *format) String() string { return string(*f) }
func (*format) Type() string     { return "FORMAT" }

// show prints a result: as the text, or as the data in the chosen format.
func show[T any](cmd *cobra.Command, f format, data T, text string) (err error) {
	encoded := []byte(text)
	switch f {
	case "json":
		encoded, err = json.MarshalIndent(data, "", "    ")
		encoded = append(encoded, '\n')
	case "yaml":
		encoded, err = yaml.Marshal(data)
		encoded = append([]byte("---\n"), encoded...)
	}
	if err == nil {
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s", encoded)
	}
	return err
}

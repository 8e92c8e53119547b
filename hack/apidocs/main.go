// Command apidocs writes the API's reference from its CRDs.
package main

//go:generate go run . ../../config/crd/bases ../../docs/api.md

import (
	"bytes"
	"fmt"
	"log"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	apiextensions "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

const introduction = `# API reference

The fields of the kinds in ` + "`ecvolume.io/v1alpha1`" + `, generated from the CRDs by ` + "`make generate`" + `.
[operations.md](operations.md), [snapshots.md](snapshots.md) and [backups.md](backups.md) explain how they work together.
`

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: apidocs DIRECTORY OUTPUT")
	}
	page := bytes.NewBufferString(introduction)
	for _, plural := range []string{"ecvolumes", "ecsnapshots", "ecbackups", "ecschedules"} {
		manifest, err := os.ReadFile(filepath.Join(os.Args[1], "ecvolume.io_"+plural+".yaml"))
		if err != nil {
			log.Fatal(err)
		}
		var crd apiextensions.CustomResourceDefinition
		if err := yaml.Unmarshal(manifest, &crd); err != nil {
			log.Fatal(err)
		}
		fmt.Fprintf(page, "\n## %s\n", crd.Spec.Names.Kind)
		for _, part := range []string{"spec", "status"} {
			fmt.Fprintf(page, "\n### %s\n\n| Field | Type | Default | Meaning |\n| --- | --- | --- | --- |\n", part)
			writeFields(page, "", crd.Spec.Versions[0].Schema.OpenAPIV3Schema.Properties[part])
		}
	}
	if err := os.WriteFile(os.Args[2], page.Bytes(), 0o644); err != nil {
		log.Fatal(err)
	}
}

// standard fields have Kubernetes' own types, which its documentation covers.
var standard = []string{"conditions", "imagePullSecrets", "resources", "selector", "tolerations"}

func writeFields(page *bytes.Buffer, prefix string, object apiextensions.JSONSchemaProps) {
	for _, name := range slices.Sorted(maps.Keys(object.Properties)) {
		field, fallback := object.Properties[name], ""
		if field.Default != nil && field.Type != "object" {
			fallback = "`" + strings.Trim(string(field.Default.Raw), `"`) + "`"
		}
		meaning := strings.ReplaceAll(strings.Join(strings.Fields(field.Description), " "), "|", `\|`)
		fmt.Fprintf(page, "| `%s%s` | %s | %s | %s |\n", prefix, name, typeOf(field), fallback, meaning)
		switch {
		case slices.Contains(standard, name):
		case field.Items != nil:
			writeFields(page, prefix+name+"[].", *field.Items.Schema)
		default:
			writeFields(page, prefix+name+".", field)
		}
	}
}

func typeOf(field apiextensions.JSONSchemaProps) string {
	switch {
	case field.XIntOrString:
		return "quantity"
	case len(field.Enum) > 0:
		var values []string
		for _, value := range field.Enum {
			values = append(values, "`"+strings.Trim(string(value.Raw), `"`)+"`")
		}
		return strings.Join(values, ", ")
	}
	return field.Type
}

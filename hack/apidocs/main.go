// Command apidocs writes the ECVolume's reference from its CRD.
package main

//go:generate go run . ../../config/crd/bases/ecvolume.io_ecvolumes.yaml ../../docs/api.md

import (
	"bytes"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"strings"

	apiextensions "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

const introduction = `# API reference

The fields of an ECVolume (` + "`%s/%s`" + `), generated from the CRD by ` + "`make generate`" + `.
[operations.md](operations.md) explains how they work together.
`

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: apidocs CRD OUTPUT")
	}
	manifest, err := os.ReadFile(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	var crd apiextensions.CustomResourceDefinition
	if err := yaml.Unmarshal(manifest, &crd); err != nil {
		log.Fatal(err)
	}
	version := crd.Spec.Versions[0]
	page := bytes.NewBufferString(fmt.Sprintf(introduction, crd.Spec.Group, version.Name))
	for _, part := range []string{"spec", "status"} {
		fmt.Fprintf(page, "\n## %s\n\n| Field | Type | Default | Meaning |\n| --- | --- | --- | --- |\n", part)
		writeFields(page, "", version.Schema.OpenAPIV3Schema.Properties[part])
	}
	if err := os.WriteFile(os.Args[2], page.Bytes(), 0o644); err != nil {
		log.Fatal(err)
	}
}

// standard fields have Kubernetes' own types, which its documentation covers.
var standard = []string{"conditions", "imagePullSecrets", "resources", "tolerations"}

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

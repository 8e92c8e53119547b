package csi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// structure reads a list or a map from YAML. Where the CRD would pass what no pod can be made from, check refuses
// it before there is a volume.
func structure[T any](into *T, check func(T) error, example string) setter {
	return func(text string) error {
		if err := decodeYAML(text, into); err != nil {
			return fmt.Errorf("%w; write YAML such as %s", err, example)
		}
		if check == nil {
			return nil
		}
		return check(*into)
	}
}

// decodeYAML guesses nothing: no field is unknown or given twice, and 1.10 does not become the string "1.1".
func decodeYAML[T any](text string, into *T) error {
	text = strings.TrimPrefix(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(text, "\ufeff")), "---\n")
	// The parser ignores whatever follows a complete document, but not what follows a list's item.
	encoded, err := yaml.YAMLToJSONStrict([]byte("- " + strings.ReplaceAll(text, "\n", "\n  ")))
	if err != nil {
		return err
	}
	var items []json.RawMessage
	if err := json.Unmarshal(encoded, &items); err != nil || len(items) != 1 {
		return errors.New("it is not one value")
	}
	decoder := json.NewDecoder(bytes.NewReader(items[0]))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(into)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		where := cmp.Or(mismatch.Field, "it")
		if mismatch.Type.Kind() == reflect.String && (mismatch.Value == "number" || mismatch.Value == "bool") {
			return fmt.Errorf("%s has a %s that needs quotes", where, mismatch.Value)
		}
		return fmt.Errorf("%s has an unexpected %s", where, mismatch.Value)
	}
	return err
}

// checkName lets an empty name pass, as the spec does.
func checkName(name string) error {
	if name != "" && len(validation.IsDNS1123Subdomain(name)) > 0 {
		return errors.New("write the name of an object: lower-case letters, digits, dashes and dots")
	}
	return nil
}

func checkLabels(labels map[string]string) error {
	return metavalidation.ValidateLabels(labels, field.NewPath("label")).ToAggregate()
}

func checkSecrets(secrets []corev1.LocalObjectReference) error {
	for _, secret := range secrets {
		if secret.Name == "" || checkName(secret.Name) != nil {
			return fmt.Errorf("%q is not the name of a Secret", secret.Name)
		}
	}
	return nil
}

func checkResources(resources v1alpha1.Resources) error {
	requests, limits := resources.Requests, resources.Limits
	for _, amount := range []struct {
		name           corev1.ResourceName
		request, limit *resource.Quantity
	}{
		{corev1.ResourceCPU, requests.CPU, limits.CPU},
		{corev1.ResourceMemory, requests.Memory, limits.Memory},
		{corev1.ResourceEphemeralStorage, requests.EphemeralStorage, limits.EphemeralStorage},
	} {
		if amount.request != nil && amount.limit != nil && amount.request.Cmp(*amount.limit) > 0 {
			return fmt.Errorf("the request of %s, %s, is above its limit of %s", amount.name, amount.request, amount.limit)
		}
	}
	return nil
}

func checkTolerations(tolerations []corev1.Toleration) error {
	operators := []corev1.TolerationOperator{"", corev1.TolerationOpEqual, corev1.TolerationOpExists, corev1.TolerationOpLt, corev1.TolerationOpGt}
	effects := []corev1.TaintEffect{"", corev1.TaintEffectNoSchedule, corev1.TaintEffectPreferNoSchedule, corev1.TaintEffectNoExecute}
	for _, t := range tolerations {
		switch exists := t.Operator == corev1.TolerationOpExists; {
		case !slices.Contains(operators, t.Operator):
			return fmt.Errorf("operator %q is unknown: use Equal or Exists", t.Operator)
		case !slices.Contains(effects, t.Effect):
			return fmt.Errorf("effect %q is unknown: use NoSchedule, PreferNoSchedule or NoExecute", t.Effect)
		case exists && t.Value != "":
			return errors.New("operator Exists takes no value")
		case !exists && t.Key == "":
			return errors.New("a toleration without a key needs operator: Exists")
		case t.TolerationSeconds != nil && t.Effect != corev1.TaintEffectNoExecute:
			return errors.New("tolerationSeconds needs effect: NoExecute")
		case t.Key != "":
			if err := checkLabels(map[string]string{t.Key: t.Value}); err != nil {
				return err
			}
		}
	}
	return nil
}

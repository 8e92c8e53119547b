package csi

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

const (
	// The provisioner adds parameters of its own under this prefix.
	sidecarPrefix      = "csi.storage.k8s.io/"
	namespaceParameter = sidecarPrefix + "pvc/namespace"
)

// A setter puts a parameter's text into a field of the spec.
type setter func(text string) error

// setters names each parameter after its field.
func setters(spec *v1alpha1.ECVolumeSpec) map[string]setter {
	all := map[string]setter{
		"n":                  count(&spec.N),
		"k":                  count(&spec.K),
		"t":                  count(&spec.T),
		"sparePercent":       count(&spec.SparePercent),
		"minWriteShards":     count(&spec.MinWriteShards),
		"maxShardsPerDomain": count(&spec.MaxShardsPerDomain),

		"storageClassName":  func(text string) error { spec.StorageClassName = &text; return checkName(text) },
		"priorityClassName": func(text string) error { spec.PriorityClassName = text; return checkName(text) },
		"topologyKey":       func(text string) error { spec.TopologyKey = text; return nil },

		"repair.nodeLossGracePeriod": duration(&spec.Repair.NodeLossGracePeriod),
		"repair.maxBandwidth":        bandwidth(&spec.Repair.MaxBandwidth),
		"scrub.interval":             duration(&spec.Scrub.Interval),
		"scrub.maxBandwidth":         bandwidth(&spec.Scrub.MaxBandwidth),

		"resources":        structure(&spec.Resources, checkResources, "{requests: {cpu: 100m}, limits: {memory: 256Mi}}"),
		"nodeSelector":     structure(&spec.NodeSelector, checkLabels, `{disk: ssd, storage: "true"}`),
		"tolerations":      structure(&spec.Tolerations, checkTolerations, "[{key: storage, operator: Exists}]"),
		"imagePullSecrets": structure(&spec.ImagePullSecrets, checkSecrets, "[{name: registry}]"),
		"podLabels":        structure(&spec.PodLabels, nil, "{team: storage}"),
		"podAnnotations":   structure(&spec.PodAnnotations, nil, `{example.com/scrape: "true"}`),
	}
	maps.Copy(all, mountSetters(&spec.Mount))
	return all
}

// mountSetters are those that a VolumeAttributesClass may have too.
func mountSetters(mount *v1alpha1.MountSpec) map[string]setter {
	return map[string]setter{
		"mount.failover":     toggle(&mount.Failover),
		"mount.ioDeadline":   duration(&mount.IODeadline),
		"mount.trimInterval": duration(&mount.TrimInterval),
		"mount.maxIOPS":      countOrZero(&mount.MaxIOPS),
		"mount.maxBandwidth": bandwidth(&mount.MaxBandwidth),
	}
}

var (
	aliases = map[string]string{
		"false":               "n", // YAML 1.1 reads a bare n as false
		"nodeLossGracePeriod": "repair.nodeLossGracePeriod",
	}
	// setElsewhere has the fields that Kubernetes has a place of its own for.
	setElsewhere = map[string]string{
		"capacity":       "it is the PVC's request",
		"deletionPolicy": "set the class's reclaimPolicy",
		"claim":          "the PVC has the modes, and " + sidecarPrefix + "fstype the file system",
	}
)

// parseParameters reads a StorageClass's parameters. The API server judges the values that they give.
func parseParameters(parameters map[string]string) (v1alpha1.ECVolumeSpec, error) {
	var spec v1alpha1.ECVolumeSpec
	known, given := setters(&spec), map[string]bool{}
	for _, key := range slices.Sorted(maps.Keys(parameters)) {
		text := parameters[key]
		if alias, ok := aliases[key]; ok {
			key = alias
		}
		switch set := known[key]; {
		case strings.HasPrefix(key, sidecarPrefix):
		case setElsewhere[key] != "":
			return spec, fmt.Errorf("%s is no parameter: %s", key, setElsewhere[key])
		case set == nil:
			return spec, fmt.Errorf("%q is unknown: use %s or %sfstype", key, strings.Join(slices.Sorted(maps.Keys(known)), ", "), sidecarPrefix)
		case given[key]:
			return spec, fmt.Errorf("%s is given twice", key)
		default:
			given[key] = true
			if err := set(text); err != nil {
				return spec, fmt.Errorf("%s is %.80q: %w", key, text, err)
			}
		}
	}
	if spec.N == 0 || spec.K == 0 {
		return spec, errors.New(`n and k are required, such as "n": "6" and k: "4"`)
	}
	return spec, nil
}

// applyAttributes sets what a VolumeAttributesClass names, and leaves the rest.
func applyAttributes(mount *v1alpha1.MountSpec, attributes map[string]string) error {
	known := mountSetters(mount)
	for _, key := range slices.Sorted(maps.Keys(attributes)) {
		var err error
		switch set := known[key]; {
		case strings.HasPrefix(key, sidecarPrefix):
		case set == nil:
			err = fmt.Errorf("it is unknown: use %s", strings.Join(slices.Sorted(maps.Keys(known)), ", "))
		default:
			err = set(attributes[key])
		}
		if err != nil {
			return status.Errorf(codes.InvalidArgument, "VolumeAttributesClass parameter %.80q is %.80q: %v", key, attributes[key], err)
		}
	}
	return nil
}

func toggle(field *bool) setter {
	return func(text string) error {
		if *field = text == "true"; !*field && text != "false" {
			return errors.New(`write "true" or "false", in quotes`)
		}
		return nil
	}
}

func countOrZero(field *int32) setter {
	return func(text string) error {
		if *field = 0; text == "0" {
			return nil
		}
		return count(field)(text)
	}
}

func count(field *int32) setter {
	return func(text string) error {
		count, err := strconv.ParseInt(text, 10, 32)
		if err != nil || count < 1 {
			return errors.New("write a whole number above zero, in quotes")
		}
		*field = int32(count)
		return nil
	}
}

func duration(field **metav1.Duration) setter {
	return func(text string) error {
		period, err := time.ParseDuration(text)
		if err != nil {
			return errors.New(`write a duration in h, m and s, such as "5m" or "168h"`)
		}
		*field = &metav1.Duration{Duration: period}
		return nil
	}
}

func bandwidth(field **resource.Quantity) setter {
	return func(text string) error {
		rate, err := resource.ParseQuantity(text)
		if err != nil {
			return errors.New(`write bytes per second with no B and no /s, such as "100Mi"`)
		}
		*field = &rate
		return nil
	}
}

package csi

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

const (
	// The provisioner adds parameters of its own under this prefix.
	sidecarPrefix      = "csi.storage.k8s.io/"
	namespaceParameter = sidecarPrefix + "pvc/namespace"
)

// parseParameters reads a StorageClass's parameters. The API server judges the values that they give.
func parseParameters(parameters map[string]string) (v1alpha1.ECVolumeSpec, error) {
	var spec v1alpha1.ECVolumeSpec
	for _, key := range slices.Sorted(maps.Keys(parameters)) {
		if err := setParameter(&spec, key, parameters[key]); err != nil {
			return spec, err
		}
	}
	if spec.N == 0 || spec.K == 0 {
		return spec, errors.New(`n and k are required, such as "n": "6" and k: "4"`)
	}
	return spec, nil
}

func setParameter(spec *v1alpha1.ECVolumeSpec, key, value string) error {
	switch key {
	case "n", "false": // YAML 1.1 reads a bare n as false
		if spec.N != 0 {
			return errors.New("n is given twice")
		}
		return setCount(&spec.N, "n", value)
	case "k":
		return setCount(&spec.K, key, value)
	case "t":
		return setCount(&spec.T, key, value)
	case "sparePercent":
		return setCount(&spec.SparePercent, key, value)
	case "minWriteShards":
		return setCount(&spec.MinWriteShards, key, value)
	case "maxShardsPerDomain":
		return setCount(&spec.MaxShardsPerDomain, key, value)
	case "storageClassName":
		spec.StorageClassName = &value
	case "topologyKey":
		spec.TopologyKey = value
	case "nodeLossGracePeriod":
		period, err := time.ParseDuration(value)
		if err != nil {
			return fmt.Errorf(`%s is %q: write a duration such as "5m"`, key, value)
		}
		spec.Repair.NodeLossGracePeriod = &metav1.Duration{Duration: period}
	default:
		if !strings.HasPrefix(key, sidecarPrefix) {
			return fmt.Errorf("%q is unknown: use n, k, t, storageClassName, topologyKey, maxShardsPerDomain, minWriteShards, "+
				"sparePercent, nodeLossGracePeriod or %sfstype", key, sidecarPrefix)
		}
	}
	return nil
}

func setCount(field *int32, key, value string) error {
	count, err := strconv.ParseInt(value, 10, 32)
	if err != nil || count < 1 {
		return fmt.Errorf("%s is %q: write a whole number above zero, in quotes", key, value)
	}
	*field = int32(count)
	return nil
}

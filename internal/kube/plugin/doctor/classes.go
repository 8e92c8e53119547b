package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

const (
	// staticProvisioner marks a class whose PVs are made by hand.
	staticProvisioner = "kubernetes.io/no-provisioner"
	// staticClass makes no volumes. It only lets the PVCs of ECVolumes grow.
	staticClass = "ecvolume-static"
)

// A demand is a volume that exists, or those that a StorageClass would make.
type demand struct {
	subject
	spec v1alpha1.ECVolumeSpec
	// placed means that it has its disks already, and needs more only to replace one.
	placed bool
	// invalid is why a class's parameters make no volume.
	invalid error
}

func (s *Snapshot) demands() (demands []demand) {
	for i := range s.Classes.Items {
		if class := &s.Classes.Items[i]; class.Provisioner == names.Driver && class.Name != staticClass {
			spec, err := placementOf(class.Parameters)
			demands = append(demands, demand{subject: subjectOf("StorageClass", "", class.Name), spec: spec, invalid: err})
		}
	}
	for i := range s.Volumes.Items {
		volume := &s.Volumes.Items[i]
		demands = append(demands, demand{subject: volumeSubject(volume), spec: volume.Spec, placed: volume.Status.VolumeID != ""})
	}
	return demands
}

func checkClasses(s *Snapshot) (findings []Finding) {
	if s.Classes.Err != nil {
		return []Finding{wholeCluster.unchecked(s.Classes.Err)}
	}
	demands := s.demands()
	for _, d := range demands {
		findings = append(findings, s.checkShardClass(d))
	}
	if len(demands) == 0 {
		finding := s.checkShardClass(demand{subject: "a new ECVolume"})
		if finding.Result == Problem { // it can name another class
			finding.Result = Warning
		}
		findings = append(findings, finding)
	}
	return findings
}

func (s *Snapshot) checkShardClass(d demand) Finding {
	const choose = "Set storageClassName to a class of plain disks."
	name := d.spec.StorageClassName
	class := storage.Class(s.Classes.Items, name)
	switch {
	case d.invalid != nil:
		return d.found(Problem, d.invalid.Error(), "Parameters cannot change: delete the class, and create it again.")
	case name != nil && *name == "":
		return s.checkFreePVs(d, "")
	case class == nil && name == nil:
		return d.found(Problem, "it names no class for its shards, and the cluster has no default", choose)
	case class == nil:
		return d.found(Problem, fmt.Sprintf("the class of its shards, %s, does not exist", *name), choose)
	case class.Provisioner == names.Driver:
		return d.found(Problem, fmt.Sprintf("the class of its shards, %s, is made of ECVolumes itself", class.Name), choose)
	case class.VolumeBindingMode == nil || *class.VolumeBindingMode != storagev1.VolumeBindingWaitForFirstConsumer:
		return d.found(Warning, fmt.Sprintf("class %s binds a disk before its pod is placed, so shards may share a node or a zone", class.Name),
			"Use a class with volumeBindingMode: WaitForFirstConsumer.")
	case class.Provisioner == staticProvisioner:
		return s.checkFreePVs(d, class.Name)
	}
	return d.ok("shards go on class " + class.Name)
}

// checkFreePVs only counts. Whether the PVs' sizes and nodes suit is the scheduler's to say.
func (s *Snapshot) checkFreePVs(d demand, class string) Finding {
	if s.PVs.Err != nil {
		return d.unchecked(s.PVs.Err)
	}
	free := len(slices.DeleteFunc(slices.Clone(s.PVs.Items), func(pv corev1.PersistentVolume) bool {
		return pv.Spec.StorageClassName != class || pv.Status.Phase != corev1.VolumeAvailable
	}))
	text := fmt.Sprintf("class %q has %d free PVs", class, free)
	switch {
	case d.placed && free == 0:
		return d.found(Warning, text+", so a lost shard cannot be replaced", "Add a PV on a spare node.")
	case !d.placed && free < max(d.spec.Shards(), 1):
		return d.found(Warning, text+", too few for a new volume", "Add a PV for each shard, on different nodes.")
	}
	return d.ok(text)
}

// placementOf reads those of a class's parameters that say where shards go. The provisioner judges the rest, in an Event on the PVC.
func placementOf(parameters map[string]string) (spec v1alpha1.ECVolumeSpec, err error) {
	if name, given := parameters["storageClassName"]; given {
		spec.StorageClassName = &name
	}
	spec.TopologyKey = parameters["topologyKey"]
	err = cmp.Or(decode(parameters, "n", &spec.N), decode(parameters, "false", &spec.BareN), decode(parameters, "k", &spec.K),
		decode(parameters, "maxShardsPerDomain", &spec.MaxShardsPerDomain),
		decode(parameters, "nodeSelector", &spec.NodeSelector), decode(parameters, "tolerations", &spec.Tolerations))
	if err == nil && (spec.K < 1 || int(spec.K) >= spec.Shards()) {
		err = errors.New("it needs the parameters n and k, with k less than n")
	}
	return spec, err
}

func decode[T any](parameters map[string]string, key string, into *T) error {
	if yaml.UnmarshalStrict([]byte(parameters[key]), into) != nil {
		return fmt.Errorf("its parameter %s cannot be read", key)
	}
	return nil
}

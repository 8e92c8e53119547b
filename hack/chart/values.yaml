# The image of the operator, the CSI driver and the shards.
image: ecvolume:dev

# For the operator and the CSI driver, as a list of {name: SECRET}. Each ECVolume names its own for its shards.
imagePullSecrets: []

# The kubelet's --root-dir on the nodes.
kubeletDir: /var/lib/kubelet

# Where the operator and the CSI controller run.
nodeSelector:
  kubernetes.io/os: linux
affinity: {}
tolerations: []

# For the pods of the operator, the CSI driver and the engines. These keep service meshes out.
podLabels:
  sidecar.istio.io/inject: "false"
  istio.io/dataplane-mode: none
  kuma.io/sidecar-injection: disabled
podAnnotations:
  linkerd.io/inject: disabled
  consul.hashicorp.com/connect-inject: "false"

# More flags for the operator, such as --max-concurrent-repairs=2.
operatorArgs: []

operator:
  # One works, and the others stand by.
  replicas: 1
  priorityClassName: system-cluster-critical
  resources:
    requests: {cpu: 50m, memory: 128Mi}

csiController:
  replicas: 1
  priorityClassName: system-cluster-critical
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  provisioner:
    image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
    resources:
      requests: {cpu: 10m, memory: 32Mi}
  resizer:
    image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
    resources:
      requests: {cpu: 10m, memory: 32Mi}
  snapshotter:
    image: registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0
    resources:
      requests: {cpu: 10m, memory: 32Mi}

# A pod can mount a volume only on a node where this plugin runs. The engines are placed as it is.
csiNode:
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists
  priorityClassName: system-node-critical
  resources:
    requests: {cpu: 10m, memory: 32Mi}

# One pod on each node, for all the volumes that are mounted there. A memory limit would let one of them stop the rest.
engines:
  resources:
    requests: {cpu: 50m, memory: 128Mi}

# StorageClasses to create. Each needs a name and parameters, and may have default: true, reclaimPolicy,
# volumeBindingMode, allowVolumeExpansion, mountOptions, labels and annotations.
storageClasses: []
#  - name: ecvolume
#    parameters: {n: 6, k: 4, storageClassName: local-disks, mount.failover: true}

monitoring:
  # PodMonitors and a PrometheusRule. Both need the Prometheus Operator's CRDs.
  podMonitors: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Labels for all of these, such as the one by which your Prometheus selects them.
  labels: {}

# Leave this alone. Where it is missing, helm upgrade --reuse-values has hidden the defaults above.
valuesVersion: 2

image: mirror.example.com/ecvolume:2
imagePullSecrets: [{name: registry}]
kubeletDir: /var/lib/k0s/kubelet/
nodeSelector: {pool: system}
tolerations: [{key: system, operator: Exists}]
podLabels: {team: 7, sidecar.istio.io/inject: true}
podAnnotations: {note: "a: {{ b }}\n- c"}
operatorArgs: [--max-concurrent-repairs=2]
operator:
  replicas: 2
  priorityClassName: ""
  resources: {limits: {memory: 1Gi}}
csiController:
  replicas: 3
  priorityClassName: high
  resources: {limits: {memory: 2Gi}}
  provisioner: {image: mirror.example.com/provisioner:1, resources: {limits: {memory: 3Gi}}}
  resizer: {image: mirror.example.com/resizer:1, resources: {limits: {memory: 4Gi}}}
  snapshotter: {image: mirror.example.com/snapshotter:1, resources: {limits: {memory: 6Gi}}}
csiNode:
  nodeSelector: {pool: apps}
  tolerations: [{key: apps, operator: Exists}]
  priorityClassName: higher
  resources: {limits: {memory: 5Gi}}
engines:
  resources: {limits: {memory: 7Gi}}
storageClasses:
  - name: plain
    parameters: {n: 6, k: 4}
  - name: kept
    default: true
    reclaimPolicy: Retain
    volumeBindingMode: WaitForFirstConsumer
    allowVolumeExpansion: false
    mountOptions: [noatime]
    labels: {team: 7}
    parameters: {"n": "3", k: 2, storageClassName: disks, nodeSelector: {disks: fast}}
monitoring: {podMonitors: true, alerts: true, dashboard: true, labels: {release: prometheus}}

# A class with every parameter. Only n and k are required.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: ecvolume-full
provisioner: ecvolume.io
allowVolumeExpansion: true
reclaimPolicy: Retain
mountOptions: [noatime]
parameters:
  csi.storage.k8s.io/fstype: xfs
  "n": "6"
  k: "4"
  t: "3"
  sparePercent: "30"
  minWriteShards: "4"
  storageClassName: local-disks
  topologyKey: topology.kubernetes.io/zone
  maxShardsPerDomain: "2"
  priorityClassName: storage
  mount.failover: "true"
  mount.ioDeadline: 10m
  mount.trimInterval: 168h
  mount.maxIOPS: "5000"
  mount.maxBandwidth: 200Mi
  repair.nodeLossGracePeriod: 15m
  repair.maxBandwidth: 200Mi
  scrub.interval: 720h
  scrub.maxBandwidth: 32Mi
  # A parameter is a string, so a list or a map is YAML behind a | or in quotes.
  resources: |
    requests: {cpu: 100m, memory: 64Mi, ephemeral-storage: 10Mi}
    limits: {cpu: 2, memory: 256Mi, ephemeral-storage: 100Mi}
  nodeSelector: |
    example.com/storage: "true"
  tolerations: |
    - key: example.com/storage
      operator: Exists
      effect: NoSchedule
  imagePullSecrets: "[{name: registry}]"
  podLabels: |
    team: storage
  podAnnotations: |
    example.com/owner: Storage team

apiVersion: ecvolume.io/v1alpha1
kind: ECVolume
metadata:
  annotations:
    ecvolume.io/scrub: "1"
  creationTimestamp: "2026-12-20T05:31:54Z"
  finalizers:
  - ecvolume.io/shards
  generation: 1
  name: data
  namespace: stored
  resourceVersion: "372"
  uid: 82e57289-b07d-4e3f-a377-3c4707681b84
spec:
  capacity: 16Mi
  claim:
    accessMode: ReadWriteOnce
    fsType: ext4
    volumeMode: Filesystem
  deletionPolicy: Retain
  "false": 6
  imagePullSecrets:
  - name: registry
  k: 4
  maxShardsPerDomain: 1
  minWriteShards: 5
  repair:
    maxBandwidth: 100Mi
    nodeLossGracePeriod: 5m
  resources:
    limits:
      memory: 256Mi
  scrub:
    interval: 168h
    maxBandwidth: 64Mi
  sparePercent: 25
  storageClassName: stored
  t: 2
  tolerations:
  - key: example.com/storage
    operator: Exists
  topologyKey: kubernetes.io/hostname
status:
  capacity: 16Mi
  conditions:
  - lastTransitionTime: "2026-12-20T05:31:54Z"
    message: The volume can be read and written.
    observedGeneration: 1
    reason: Ready
    status: "True"
    type: Ready
  - lastTransitionTime: "2026-12-20T05:31:54Z"
    message: Enough shards are healthy to read the volume.
    observedGeneration: 1
    reason: Readable
    status: "True"
    type: Readable
  - lastTransitionTime: "2026-12-20T05:31:56Z"
    message: All shards are healthy.
    observedGeneration: 1
    reason: Redundant
    status: "True"
    type: Redundant
  - lastTransitionTime: "2026-12-20T05:31:55Z"
    message: Every shard has a disk and a node.
    observedGeneration: 1
    reason: Provisioned
    status: "True"
    type: Provisioned
  - lastTransitionTime: "2026-12-20T05:31:54Z"
    message: The shards have room for the capacity.
    observedGeneration: 1
    reason: Resized
    status: "True"
    type: Resized
  healthyShards: 6
  lastRepair:
    completionTime: "2026-12-20T05:31:55Z"
    job: data-repair
    jobUID: 75d50266-caef-478c-90c0-9866ebee5b44
    readBytes: 786432
    rebuiltBytes: 262439
    reedSolomonBytes: 1048576
    shards:
    - 2
    startTime: "2026-12-20T05:31:55Z"
  lastScrub:
    checkedBytes: 1574634
    completionTime: "2026-12-20T05:31:56Z"
    job: data-scrub
    jobUID: d2122649-a3ef-4637-987d-1f670d4a62e5
    request: "1"
    startTime: "2026-12-20T05:31:56Z"
  minWriteShards: 5
  observedGeneration: 1
  phase: Healthy
  shards:
  - address: 127.28.0.4:7420
    incarnation: 1
    index: 0
    name: data-shard-0-1
    node: stored-0
    state: Healthy
    usedBytes: 262439
  - address: 127.28.0.8:7420
    incarnation: 1
    index: 1
    name: data-shard-1-1
    node: stored-1
    state: Healthy
    usedBytes: 262439
  - address: 127.28.0.35:7420
    incarnation: 2
    index: 2
    name: data-shard-2-2
    node: stored-2
    state: Healthy
    usedBytes: 262439
  - address: 127.28.0.16:7420
    incarnation: 1
    index: 3
    name: data-shard-3-1
    node: stored-3
    state: Healthy
    usedBytes: 262439
  - address: 127.28.0.20:7420
    incarnation: 1
    index: 4
    name: data-shard-4-1
    node: stored-4
    state: Healthy
    usedBytes: 262439
  - address: 127.28.0.24:7420
    incarnation: 1
    index: 5
    name: data-shard-5-1
    node: stored-5
    state: Healthy
    usedBytes: 262439
  tolerance:
    data: 2
    writes: 1
  totalShards: 6
  volumeID: 82e57289-b07d-4e3f-a377-3c4707681b84

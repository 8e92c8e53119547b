apiVersion: v1
items:
- apiVersion: v1
  kind: PersistentVolumeClaim
  metadata:
    annotations:
      ecvolume.io/admitted: "true"
      ecvolume.io/capacity: "16777216"
      ecvolume.io/code: 'n: 6, k: 4, t: 2'
      ecvolume.io/volume-id: 82e57289-b07d-4e3f-a377-3c4707681b84
      volume.kubernetes.io/selected-node: stored-0
    creationTimestamp: "2026-12-20T05:31:54Z"
    finalizers:
    - kubernetes.io/pvc-protection
    labels:
      app.kubernetes.io/component: shard
      app.kubernetes.io/managed-by: ecvolume
      ecvolume.io/disk: 0-1
      ecvolume.io/incarnation: "1"
      ecvolume.io/shard: "0"
      ecvolume.io/volume: data
    name: data-shard-0-1
    namespace: stored
    resourceVersion: "316"
    uid: 27bacb9d-56d6-4e80-b03c-91b3e699a445
  spec:
    accessModes:
    - ReadWriteOnce
    resources:
      requests:
        storage: 105Mi
    storageClassName: stored
    volumeMode: Filesystem
    volumeName: stored-data-shard-0-1
  status:
    capacity:
      storage: 105Mi
    phase: Bound
- apiVersion: v1
  kind: PersistentVolumeClaim
  metadata:
    annotations:
      ecvolume.io/admitted: "true"
      ecvolume.io/capacity: "16777216"
      ecvolume.io/code: 'n: 6, k: 4, t: 2'
      ecvolume.io/volume-id: 82e57289-b07d-4e3f-a377-3c4707681b84
      volume.kubernetes.io/selected-node: stored-1
    creationTimestamp: "2026-12-20T05:31:54Z"
    finalizers:
    - kubernetes.io/pvc-protection
    labels:
      app.kubernetes.io/component: shard
      app.kubernetes.io/managed-by: ecvolume
      ecvolume.io/disk: 1-1
      ecvolume.io/incarnation: "1"
      ecvolume.io/shard: "1"
      ecvolume.io/volume: data
    name: data-shard-1-1
    namespace: stored
    resourceVersion: "317"
    uid: f6de81b8-ed3c-4052-b328-b1ba8ffeffe7
  spec:
    accessModes:
    - ReadWriteOnce
    resources:
      requests:
        storage: 105Mi
    storageClassName: stored
    volumeMode: Filesystem
    volumeName: stored-data-shard-1-1
  status:
    capacity:
      storage: 105Mi
    phase: Bound
- apiVersion: v1
  kind: PersistentVolumeClaim
  metadata:
    annotations:
      ecvolume.io/admitted: "true"
      ecvolume.io/capacity: "16777216"
      ecvolume.io/code: 'n: 6, k: 4, t: 2'
      ecvolume.io/volume-id: 82e57289-b07d-4e3f-a377-3c4707681b84
      volume.kubernetes.io/selected-node: stored-2
    creationTimestamp: "2026-12-20T05:31:55Z"
    finalizers:
    - kubernetes.io/pvc-protection
    labels:
      app.kubernetes.io/component: shard
      app.kubernetes.io/managed-by: ecvolume
      ecvolume.io/disk: 2-2
      ecvolume.io/incarnation: "2"
      ecvolume.io/shard: "2"
      ecvolume.io/volume: data
    name: data-shard-2-2
    namespace: stored
    resourceVersion: "352"
    uid: 168c0288-95f6-4a5a-a6c0-9b061ace9a3b
  spec:
    accessModes:
    - ReadWriteOnce
    resources:
      requests:
        storage: 105Mi
    storageClassName: stored
    volumeMode: Filesystem
    volumeName: stored-data-shard-2-2
  status:
    capacity:
      storage: 105Mi
    phase: Bound
- apiVersion: v1
  kind: PersistentVolumeClaim
  metadata:
    annotations:
      ecvolume.io/admitted: "true"
      ecvolume.io/capacity: "16777216"
      ecvolume.io/code: 'n: 6, k: 4, t: 2'
      ecvolume.io/volume-id: 82e57289-b07d-4e3f-a377-3c4707681b84
      volume.kubernetes.io/selected-node: stored-3
    creationTimestamp: "2026-12-20T05:31:54Z"
    finalizers:
    - kubernetes.io/pvc-protection
    labels:
      app.kubernetes.io/component: shard
      app.kubernetes.io/managed-by: ecvolume
      ecvolume.io/disk: 3-1
      ecvolume.io/incarnation: "1"
      ecvolume.io/shard: "3"
      ecvolume.io/volume: data
    name: data-shard-3-1
    namespace: stored
    resourceVersion: "320"
    uid: 7766fc54-4b79-4710-a7a5-58f3bd695be7
  spec:
    accessModes:
    - ReadWriteOnce
    resources:
      requests:
        storage: 105Mi
    storageClassName: stored
    volumeMode: Filesystem
    volumeName: stored-data-shard-3-1
  status:
    capacity:
      storage: 105Mi
    phase: Bound
- apiVersion: v1
  kind: PersistentVolumeClaim
  metadata:
    annotations:
      ecvolume.io/admitted: "true"
      ecvolume.io/capacity: "16777216"
      ecvolume.io/code: 'n: 6, k: 4, t: 2'
      ecvolume.io/volume-id: 82e57289-b07d-4e3f-a377-3c4707681b84
      volume.kubernetes.io/selected-node: stored-4
    creationTimestamp: "2026-12-20T05:31:54Z"
    finalizers:
    - kubernetes.io/pvc-protection
    labels:
      app.kubernetes.io/component: shard
      app.kubernetes.io/managed-by: ecvolume
      ecvolume.io/disk: 4-1
      ecvolume.io/incarnation: "1"
      ecvolume.io/shard: "4"
      ecvolume.io/volume: data
    name: data-shard-4-1
    namespace: stored
    resourceVersion: "321"
    uid: 48d9f42a-6e12-4e80-87e4-1765e60f80d1
  spec:
    accessModes:
    - ReadWriteOnce
    resources:
      requests:
        storage: 105Mi
    storageClassName: stored
    volumeMode: Filesystem
    volumeName: stored-data-shard-4-1
  status:
    capacity:
      storage: 105Mi
    phase: Bound
- apiVersion: v1
  kind: PersistentVolumeClaim
  metadata:
    annotations:
      ecvolume.io/admitted: "true"
      ecvolume.io/capacity: "16777216"
      ecvolume.io/code: 'n: 6, k: 4, t: 2'
      ecvolume.io/volume-id: 82e57289-b07d-4e3f-a377-3c4707681b84
      volume.kubernetes.io/selected-node: stored-5
    creationTimestamp: "2026-12-20T05:31:54Z"
    finalizers:
    - kubernetes.io/pvc-protection
    labels:
      app.kubernetes.io/component: shard
      app.kubernetes.io/managed-by: ecvolume
      ecvolume.io/disk: 5-1
      ecvolume.io/incarnation: "1"
      ecvolume.io/shard: "5"
      ecvolume.io/volume: data
    name: data-shard-5-1
    namespace: stored
    resourceVersion: "322"
    uid: b5498112-1206-4c89-859d-91428f7f9a55
  spec:
    accessModes:
    - ReadWriteOnce
    resources:
      requests:
        storage: 105Mi
    storageClassName: stored
    volumeMode: Filesystem
    volumeName: stored-data-shard-5-1
  status:
    capacity:
      storage: 105Mi
    phase: Bound
kind: List

---
apiVersion: v1
kind: PersistentVolume
metadata:
  name: DISK
  labels:
    node: NODE
spec:
  storageClassName: local-disks
  accessModes: [ReadWriteOnce]
  capacity:
    storage: 100Gi
  local:
    path: /var/lib/disks/DISK
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions:
            - key: kubernetes.io/hostname
              operator: In
              values: [NODE]

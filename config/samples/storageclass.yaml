apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: ecvolume
provisioner: ecvolume.io
allowVolumeExpansion: true
parameters:
  # Parameters are strings, so the numbers need their quotes. A bare n: works too.
  "n": "6"
  k: "4"
  t: "2"
  # A pod on a dead node runs elsewhere within a minute.
  mount.failover: "true"
  # The shards use the default class. If this class is to be the default, name theirs:
  # storageClassName: local-disks

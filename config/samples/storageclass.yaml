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
  # The shards use the default class. If this class is to be the default, name theirs:
  # storageClassName: local-disks

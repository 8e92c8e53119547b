apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: ecvolume
provisioner: ecvolume.io
allowVolumeExpansion: true
parameters: {"n": "3", k: "2", t: "1", csi.storage.k8s.io/fstype: FILE_SYSTEM}

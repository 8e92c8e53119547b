apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: local-disks
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
# A claim can grow up to the size that its disk already has.
allowVolumeExpansion: true

apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: ecvolume.io
spec:
  attachRequired: true
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
---
# The class of the PVCs that ECVolumes make for themselves: a PVC can grow only if its class allows it.
# To provision volumes, make a class like config/samples/storageclass.yaml.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: ecvolume-static
provisioner: ecvolume.io
reclaimPolicy: Retain
allowVolumeExpansion: true

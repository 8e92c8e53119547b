apiVersion: ecvolume.io/v1alpha1
kind: ECVolume
metadata:
  name: data
spec:
  n: 6
  k: 4
  t: 2
  capacity: 10Gi

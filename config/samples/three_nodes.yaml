# Two shards on each of three nodes. The volume stays writable with one node down.
apiVersion: ecvolume.io/v1alpha1
kind: ECVolume
metadata:
  name: three-nodes
spec:
  n: 6
  k: 4
  capacity: 10Gi
  maxShardsPerDomain: 2

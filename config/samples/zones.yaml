# Three shards in each of three zones, with the healing settings written out.
apiVersion: ecvolume.io/v1alpha1
kind: ECVolume
metadata:
  name: zones
spec:
  n: 9
  k: 6
  capacity: 100Gi
  topologyKey: topology.kubernetes.io/zone
  maxShardsPerDomain: 3
  deletionPolicy: Retain
  repair:
    nodeLossGracePeriod: 15m
    maxBandwidth: 100Mi
  scrub:
    interval: 168h
    maxBandwidth: 32Mi
  resources:
    requests:
      cpu: 100m
      memory: 128Mi

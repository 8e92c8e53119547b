# GKE admits pods of these classes only where a quota covers them. This one sets no limit.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: ecvolume-critical-pods
  namespace: ecvolume-system
spec:
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: [system-cluster-critical, system-node-critical]

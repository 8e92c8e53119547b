# What a cluster's distribution usually brings, on the one node that no test takes away.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: snapshot-controller
  namespace: kube-system
spec:
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: snapshot-controller
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: snapshot-controller
      nodeSelector:
        node-role.kubernetes.io/control-plane: ""
      tolerations:
        - key: node-role.kubernetes.io/control-plane
          operator: Exists
      containers:
        - name: snapshot-controller
          image: registry.k8s.io/sig-storage/snapshot-controller:v8.6.0

apiVersion: v1
kind: Namespace
metadata:
  name: ecvolume-system
  labels:
    # For the node plugin and the keeper. The operator itself meets the restricted level.
    pod-security.kubernetes.io/enforce: privileged
  annotations:
    # OpenShift's default node selector would keep those pods off some nodes.
    openshift.io/node-selector: ""

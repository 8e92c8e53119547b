# OpenShift's built-in security context constraints, for this namespace alone. Other clusters ignore these rights.
# The Deployments keep their fixed UID, since the sidecars' images would otherwise run as root on other clusters.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ecvolume-scc-nonroot
  namespace: ecvolume-system
rules:
  - apiGroups: [security.openshift.io]
    resources: [securitycontextconstraints]
    resourceNames: [nonroot-v2]
    verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ecvolume-scc-nonroot
  namespace: ecvolume-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ecvolume-scc-nonroot
subjects:
  - kind: ServiceAccount
    name: ecvolume-operator
    namespace: ecvolume-system
  - kind: ServiceAccount
    name: ecvolume-csi-controller
    namespace: ecvolume-system
---
# For the node plugin and the keeper.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ecvolume-scc-privileged
  namespace: ecvolume-system
rules:
  - apiGroups: [security.openshift.io]
    resources: [securitycontextconstraints]
    resourceNames: [privileged]
    verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ecvolume-scc-privileged
  namespace: ecvolume-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ecvolume-scc-privileged
subjects:
  - kind: ServiceAccount
    name: ecvolume-csi-node
    namespace: ecvolume-system
  - kind: ServiceAccount
    name: ecvolume-engines
    namespace: ecvolume-system

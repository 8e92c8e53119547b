# The node plugin has no rights to the API, and mounts no token.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ecvolume-csi-node
automountServiceAccountToken: false
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ecvolume-engines
---
# config/policy narrows this to one annotation of the asking pod.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ecvolume-engines
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ecvolume-engines
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ecvolume-engines
subjects:
  - kind: ServiceAccount
    name: ecvolume-engines
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ecvolume-csi-controller
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ecvolume-csi-controller
rules:
  - apiGroups: [ecvolume.io]
    resources: [ecvolumes]
    verbs: [get, create, patch, delete]
  - apiGroups: [ecvolume.io]
    resources: [ecsnapshots]
    verbs: [get, list, create, patch, delete]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotclasses]
    verbs: [get, list, watch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [get, list, watch, update]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents]
    verbs: [get, list, watch, update, patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents/status]
    verbs: [update, patch]
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, update]
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses, volumeattributesclasses]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ecvolume-csi-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: ecvolume-csi-controller
subjects:
  - kind: ServiceAccount
    name: ecvolume-csi-controller
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ecvolume-csi-controller
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [ecvolume-io, external-resizer-ecvolume-io, external-snapshotter-leader-ecvolume-io]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ecvolume-csi-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ecvolume-csi-controller
subjects:
  - kind: ServiceAccount
    name: ecvolume-csi-controller

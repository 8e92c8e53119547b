apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ecvolume-leader-election
  namespace: ecvolume-system
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [ecvolume-operator]
    verbs: [get, update]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ecvolume-leader-election
  namespace: ecvolume-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ecvolume-leader-election
subjects:
  - kind: ServiceAccount
    name: ecvolume-operator
    namespace: ecvolume-system

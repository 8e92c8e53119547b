apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ecvolume-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: ecvolume-operator
subjects:
  - kind: ServiceAccount
    name: ecvolume-operator
    namespace: ecvolume-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ecvolume-operator
  namespace: ecvolume-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ecvolume-operator
subjects:
  - kind: ServiceAccount
    name: ecvolume-operator
    namespace: ecvolume-system

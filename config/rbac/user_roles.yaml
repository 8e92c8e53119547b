apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ecvolume-viewer
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [ecvolume.io]
    resources: [ecvolumes, ecsnapshots, ecbackups, ecschedules]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ecvolume-editor
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [ecvolume.io]
    resources: [ecvolumes, ecsnapshots, ecbackups, ecschedules]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]

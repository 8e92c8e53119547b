apiVersion: v1
kind: ServiceAccount
metadata:
  name: ecvolume-operator
  namespace: ecvolume-system

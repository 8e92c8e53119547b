apiVersion: v2
name: ecvolume
description: Erasure-coded volumes for Kubernetes
type: application
version: 0.2.0
# The suffix admits versions such as 1.30.4-gke.100.
kubeVersion: ">=1.30.0-0"
annotations:
  licenses: Apache-2.0

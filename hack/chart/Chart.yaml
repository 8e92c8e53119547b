apiVersion: v2
name: ecvolume
description: Erasure-coded volumes for Kubernetes
type: application
version: 0.1.0
annotations:
  licenses: Apache-2.0

apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - bases/ecvolume.io_ecvolumes.yaml

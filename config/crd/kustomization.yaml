apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - bases/ecvolume.io_ecbackups.yaml
  - bases/ecvolume.io_ecschedules.yaml
  - bases/ecvolume.io_ecsnapshots.yaml
  - bases/ecvolume.io_ecvolumes.yaml

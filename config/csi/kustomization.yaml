apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ecvolume-system
resources:
  - driver.yaml
  - rbac.yaml
  - controller.yaml
  - engines.yaml
  - node.yaml

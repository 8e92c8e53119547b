# The standard installation, with a mark wherever the chart takes a value. hack/chart.sh turns the marks into templates.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../config/default
patches:
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: Namespace
      metadata:
        name: ecvolume-system
  # Deleting the CRD would delete every ECVolume.
  - target: {kind: CustomResourceDefinition}
    patch: |
      - {op: add, path: /metadata/annotations/helm.sh~1resource-policy, value: keep}
  - target: {kind: Deployment|DaemonSet}
    patch: |
      - {op: add, path: /spec/template/spec/imagePullSecrets, value: [{name: EACH.imagePullSecrets}]}
  # Attachment pods take theirs from this account.
  - target: {kind: ServiceAccount, name: ecvolume-csi-node}
    patch: |
      - {op: add, path: /imagePullSecrets, value: [{name: EACH.imagePullSecrets}]}
  - target: {kind: Deployment}
    patch: |
      - {op: add, path: /spec/template/spec/affinity, value: VALUE.affinity}
  - target: {kind: Deployment, name: ecvolume-operator}
    patch: |
      - {op: add, path: /spec/template/spec/tolerations/-, value: EACH.tolerations}
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: EACH.operatorArgs}
  - target: {kind: Deployment, name: ecvolume-csi-controller}
    patch: |
      - {op: add, path: /spec/template/spec/tolerations, value: VALUE.tolerations}

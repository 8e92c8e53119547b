# The standard installation, with a mark wherever the chart takes a value. hack/chart.sh turns the marks into templates:
# VALUE stands for a value, EACH for the items of a list, and KEYS for the entries of a map.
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
  # The meshes' opt-outs are among the default values, where a user can change them.
  - target: {kind: Deployment|DaemonSet}
    patch: |
      - {op: remove, path: /spec/template/metadata/labels/sidecar.istio.io~1inject}
      - {op: remove, path: /spec/template/metadata/labels/istio.io~1dataplane-mode}
      - {op: remove, path: /spec/template/metadata/labels/kuma.io~1sidecar-injection}
      - {op: remove, path: /spec/template/metadata/annotations/linkerd.io~1inject}
      - {op: remove, path: /spec/template/metadata/annotations/consul.hashicorp.com~1connect-inject}
      - {op: add, path: /spec/template/metadata/labels/KEYS, value: podLabels}
      - {op: add, path: /spec/template/metadata/annotations/KEYS, value: podAnnotations}
  - target: {kind: Deployment}
    patch: |
      - {op: add, path: /spec/template/spec/affinity, value: VALUE.affinity}
      - {op: add, path: /spec/template/spec/nodeSelector, value: VALUE.nodeSelector}
  - target: {kind: Deployment, name: ecvolume-operator}
    patch: |
      - {op: add, path: /spec/replicas, value: VALUE.operator.replicas}
      - {op: add, path: /spec/template/spec/priorityClassName, value: VALUE.operator.priorityClassName}
      - {op: add, path: /spec/template/spec/tolerations/-, value: EACH.tolerations}
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: EACH.operatorArgs}
      - {op: add, path: /spec/template/spec/containers/0/resources, value: VALUE.operator.resources}
  - target: {kind: Deployment, name: ecvolume-csi-controller}
    patch: |
      - {op: add, path: /spec/replicas, value: VALUE.csiController.replicas}
      - {op: add, path: /spec/template/spec/priorityClassName, value: VALUE.csiController.priorityClassName}
      - {op: add, path: /spec/template/spec/tolerations, value: VALUE.tolerations}
      - {op: add, path: /spec/template/spec/containers/0/resources, value: VALUE.csiController.resources}
      - {op: add, path: /spec/template/spec/containers/1/image, value: VALUE.csiController.provisioner.image}
      - {op: add, path: /spec/template/spec/containers/1/resources, value: VALUE.csiController.provisioner.resources}
      - {op: add, path: /spec/template/spec/containers/2/image, value: VALUE.csiController.resizer.image}
      - {op: add, path: /spec/template/spec/containers/2/resources, value: VALUE.csiController.resizer.resources}
      - {op: add, path: /spec/template/spec/containers/3/image, value: VALUE.csiController.snapshotter.image}
      - {op: add, path: /spec/template/spec/containers/3/resources, value: VALUE.csiController.snapshotter.resources}
  - target: {kind: DaemonSet}
    patch: |
      - {op: add, path: /spec/template/spec/priorityClassName, value: VALUE.csiNode.priorityClassName}
      - {op: add, path: /spec/template/spec/nodeSelector, value: VALUE.csiNode.nodeSelector}
      - {op: add, path: /spec/template/spec/tolerations, value: VALUE.csiNode.tolerations}
  - target: {kind: DaemonSet, name: ecvolume-csi-node}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/resources, value: VALUE.csiNode.resources}
      - {op: add, path: /spec/template/spec/containers/1/resources, value: VALUE.csiNode.resources}
  - target: {kind: DaemonSet, name: ecvolume-engines}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/resources, value: VALUE.engines.resources}

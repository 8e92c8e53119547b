# Gives the node plugin the directory that an overlay's ConfigMap names. docs/install.md has such an overlay.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
replacements:
  - source: {kind: ConfigMap, name: ecvolume-settings, fieldPath: data.kubeletDir}
    targets:
      - select: {kind: DaemonSet, name: ecvolume-csi-node}
        fieldPaths:
          - spec.template.spec.volumes.[name=kubelet].hostPath.path
          - spec.template.spec.containers.[name=node].volumeMounts.[name=kubelet].mountPath
      - select: {kind: DaemonSet, name: ecvolume-csi-node}
        fieldPaths:
          - spec.template.spec.containers.[name=node].command.3
        options: {delimiter: "=", index: 1}

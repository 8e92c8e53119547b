apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../crd
  - ../csi
  - ../manager
  - ../policy
  - ../rbac
patches:
  # No service mesh: the shards have TLS of their own, and storage must not wait for a mesh that may need storage.
  - target: {kind: Deployment|DaemonSet}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: any
      spec:
        template:
          metadata:
            labels:
              sidecar.istio.io/inject: "false"
              istio.io/dataplane-mode: none
              kuma.io/sidecar-injection: disabled
            annotations:
              linkerd.io/inject: disabled
              consul.hashicorp.com/connect-inject: "false"

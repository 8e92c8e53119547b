# RBAC grants a verb on every object of a kind, or on none. These policies narrow that; docs/security.md says how far.
# They know an account by its name alone, so they hold in whichever namespace ecvolume is installed.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - csi_controller.yaml
  - engines.yaml
  - operator_nodes.yaml
  - operator_objects.yaml
  - operator_pod_secrets.yaml
  - operator_pods.yaml
patches:
  - target: {kind: ValidatingAdmissionPolicy, name: ecvolume-operator-.*}
    patch: |
      - op: add
        path: /spec/matchConditions
        value:
          - name: operator
            expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:ecvolume-operator$')

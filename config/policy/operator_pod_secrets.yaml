# Others name their Secrets as ecvolume does: etcd-client-tls, say. This runs once for each Secret of the pod's
# namespace that is not ecvolume's. The API server has them all in memory already.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-operator-pod-secrets
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: Secret}
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [CREATE]}
  validations:
    - messageExpression: "'Secret ' + params.metadata.name + ' does not belong to this ECVolume; delete it or choose another name'"
      reason: Forbidden
      expression: |-
        !['-shard-tls', '-client-tls'].exists(end, params.metadata.name.endsWith(end)) ||
        !(request.kind.kind == 'Job' ? dyn(object).spec.template.spec : dyn(object).spec).?volumes.orValue([])
          .exists(v, v.?secret.?secretName.orValue('') == params.metadata.name && (v.name == 'from-tls' ||
            ['-shard-tls', '-client-tls'].exists(end, params.metadata.name == object.metadata.?labels[?'ecvolume.io/volume'].orValue('') + end)))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-operator-pod-secrets
spec:
  policyName: ecvolume-operator-pod-secrets
  validationActions: [Deny]
  paramRef:
    parameterNotFoundAction: Allow
    selector:
      matchExpressions:
        - {key: app.kubernetes.io/managed-by, operator: NotIn, values: [ecvolume]}
  matchResources:
    objectSelector:
      matchLabels: {app.kubernetes.io/managed-by: ecvolume}

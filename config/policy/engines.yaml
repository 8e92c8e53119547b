# A node's keeper may write its own report, and nothing else. Its token names its pod.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-engines
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [UPDATE]}
  matchConditions:
    - name: engines
      expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:ecvolume-engines$')
  variables:
    - {name: new, expression: "object.metadata.?annotations.orValue({})"}
    - {name: old, expression: "oldObject.metadata.?annotations.orValue({})"}
  validations:
    - message: a keeper may change only the report on its own pod
      reason: Forbidden
      expression: |-
        object.metadata.name in request.userInfo.?extra[?'authentication.kubernetes.io/pod-name'].orValue([]) &&
        object.spec == oldObject.spec &&
        ['labels', 'ownerReferences', 'finalizers'].all(key, dyn(object).metadata[?key] == dyn(oldObject).metadata[?key]) &&
        [variables.new, variables.old].all(keys, keys.all(key, key == 'ecvolume.io/report' || variables.new[?key] == variables.old[?key]))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-engines
spec:
  policyName: ecvolume-engines
  validationActions: [Deny]

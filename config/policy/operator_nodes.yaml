# Failover says for a silent kubelet that a volume is no longer in use. The right to do so would also let it relabel nodes.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-operator-nodes
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [nodes/status], operations: [UPDATE]}
  variables:
    - {name: new, expression: dyn(object)}
    - {name: old, expression: dyn(oldObject)}
    - {name: inUse, expression: "variables.new.status.?volumesInUse.orValue([])"}
    - {name: wasInUse, expression: "variables.old.status.?volumesInUse.orValue([])"}
  validations:
    - message: ecvolume's operator may only take its own volumes out of a node's volumesInUse
      reason: Forbidden
      expression: |-
        ['labels', 'annotations', 'ownerReferences', 'finalizers'].all(key, variables.new.metadata[?key] == variables.old.metadata[?key]) &&
        [variables.new.status, variables.old.status].all(keys, keys.all(key,
          key == 'volumesInUse' || variables.new.status[?key] == variables.old.status[?key])) &&
        variables.inUse.all(name, name in variables.wasInUse) &&
        variables.wasInUse.all(name, name.startsWith('kubernetes.io/csi/ecvolume.io^') || name in variables.inUse)
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-operator-nodes
spec:
  policyName: ecvolume-operator-nodes
  validationActions: [Deny]

# Which objects the operator may make, change and delete.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-operator-objects
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        resources: [pods, pods/status, secrets, persistentvolumeclaims, persistentvolumes]
        apiVersions: [v1]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [batch]
        resources: [jobs]
        apiVersions: [v1]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [policy]
        resources: [poddisruptionbudgets]
        apiVersions: [v1]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [storage.k8s.io]
        resources: [volumeattachments, volumeattachments/status]
        apiVersions: [v1]
        operations: [CREATE, UPDATE, DELETE]
  variables:
    - {name: kind, expression: request.kind.kind}
    - {name: new, expression: dyn(object)}
    - {name: old, expression: dyn(oldObject)}
    # The object before and after, where there is one.
    - name: states
      expression: "[variables.old, variables.new].filter(o, o != null)"
    - name: ours
      expression: variables.states.all(o, o.metadata.?labels[?'app.kubernetes.io/managed-by'].orValue('') == 'ecvolume')
    - name: components
      expression: variables.states.map(o, o.metadata.?labels[?'app.kubernetes.io/component'].orValue(''))
  validations:
    - message: ecvolume's operator may touch only its own pods, and delete those that have a PVC and a controller
      reason: Forbidden
      expression: |-
        variables.kind != 'Pod' ||
        variables.ours && variables.components.all(c, c in ['shard', 'repair', 'scrub', 'snapshot', 'copy', 'backup', 'engines', 'attachment']) ||
        request.operation == 'DELETE' &&
          variables.old.metadata.?ownerReferences.orValue([]).exists(r, r.?controller.orValue(false)) &&
          variables.old.spec.?volumes.orValue([]).exists(v, has(v.persistentVolumeClaim) || has(v.ephemeral))
    - message: ecvolume's operator may not change a pod's images
      reason: Forbidden
      expression: |-
        variables.kind != 'Pod' || request.operation != 'UPDATE' || ['containers', 'initContainers'].all(list,
          variables.new.spec[?list].orValue([]).map(c, c.image) == variables.old.spec[?list].orValue([]).map(c, c.image))
    - message: ecvolume's operator may touch only its own Jobs, which adopt no pods
      reason: Forbidden
      expression: |-
        variables.kind != 'Job' || variables.ours && variables.states.all(o, !o.spec.?manualSelector.orValue(false))
    # Kubernetes would put a token into a Secret of another type.
    - message: ecvolume's operator may touch only the TLS Secrets of its volumes
      reason: Forbidden
      expression: |-
        variables.kind != 'Secret' || variables.ours && variables.states.all(o, o.type == 'kubernetes.io/tls' && (
          request.namespace == request.userInfo.username.split(':')[2] ||
          ['-shard-tls', '-client-tls'].exists(end, o.metadata.name == o.metadata.?labels[?'ecvolume.io/volume'].orValue('') + end)))
    - message: ecvolume's operator may make only PVCs of its own, and none that copies another
      reason: Forbidden
      expression: |-
        variables.kind != 'PersistentVolumeClaim' || request.operation != 'CREATE' ||
        variables.ours && !has(variables.new.spec.dataSource) && !has(variables.new.spec.dataSourceRef)
    # A user's PVC grows with its ECVolume. One that was bound by hand does not show its driver.
    - message: ecvolume's operator may change only its own PVCs, and resize those of its volumes
      reason: Forbidden
      expression: |-
        variables.kind != 'PersistentVolumeClaim' || request.operation != 'UPDATE' || variables.ours ||
        has(variables.old.spec.volumeName) &&
          variables.old.metadata.?annotations[?'volume.kubernetes.io/storage-provisioner'].orValue('ecvolume.io') == 'ecvolume.io' &&
          variables.new.metadata.?labels[?'app.kubernetes.io/managed-by'].orValue('') != 'ecvolume' &&
          variables.new.spec.?storageClassName == variables.old.spec.?storageClassName &&
          ['ownerReferences', 'finalizers'].all(key, variables.new.metadata[?key] == variables.old.metadata[?key])
    - message: ecvolume's operator may delete only its own PVCs
      reason: Forbidden
      expression: |-
        variables.kind != 'PersistentVolumeClaim' || request.operation != 'DELETE' || variables.ours ||
        variables.old.spec.?storageClassName.orValue('') == 'ecvolume-static'
    - message: ecvolume's operator may touch only the PVs of its own driver
      reason: Forbidden
      expression: |-
        variables.kind != 'PersistentVolume' || variables.states.all(o, o.spec.?csi.?driver.orValue('') == 'ecvolume.io')
    - message: ecvolume's operator may touch only the VolumeAttachments of its own driver
      reason: Forbidden
      expression: |-
        variables.kind != 'VolumeAttachment' || variables.states.all(o, o.spec.attacher == 'ecvolume.io')
    - message: ecvolume's operator may touch only its own budgets, which cover only its own pods
      reason: Forbidden
      expression: |-
        variables.kind != 'PodDisruptionBudget' || variables.ours && (request.operation == 'DELETE' ||
          variables.new.spec.?selector.?matchLabels[?'app.kubernetes.io/managed-by'].orValue('') == 'ecvolume')
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-operator-objects
spec:
  policyName: ecvolume-operator-objects
  validationActions: [Deny]

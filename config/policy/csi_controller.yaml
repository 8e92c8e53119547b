# Which objects the CSI controller and its sidecars may make, change and delete.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-csi-controller
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        resources: [persistentvolumes, persistentvolumeclaims, persistentvolumeclaims/status]
        apiVersions: [v1]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [snapshot.storage.k8s.io]
        resources: [volumesnapshots, volumesnapshotcontents, volumesnapshotcontents/status]
        apiVersions: ["*"]
        operations: [UPDATE]
  matchConditions:
    - name: csi-controller
      expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:ecvolume-csi-controller$')
  validations:
    - message: ecvolume's CSI controller may touch only the PVs of its own driver
      reason: Forbidden
      expression: |-
        request.kind.kind != 'PersistentVolume' ||
        [dyn(oldObject), dyn(object)].all(o, o == null || o.spec.?csi.?driver.orValue('') == 'ecvolume.io')
    - message: ecvolume's CSI controller may touch only the VolumeSnapshotContents of its own driver
      reason: Forbidden
      expression: |-
        request.kind.kind != 'VolumeSnapshotContent' || [dyn(oldObject), dyn(object)].all(o, o.spec.driver == 'ecvolume.io')
    # Kubernetes deletes an object whose owner does not exist.
    - message: ecvolume's CSI controller may change neither the spec nor the owners of a PVC or a VolumeSnapshot
      reason: Forbidden
      expression: |-
        !(request.kind.kind in ['PersistentVolumeClaim', 'VolumeSnapshot']) ||
        object.spec == oldObject.spec && object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-csi-controller
spec:
  policyName: ecvolume-csi-controller
  validationActions: [Deny]

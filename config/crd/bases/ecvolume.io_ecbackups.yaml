---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: ecbackups.ecvolume.io
spec:
  group: ecvolume.io
  names:
    kind: ECBackup
    listKind: ECBackupList
    plural: ecbackups
    singular: ecbackup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.snapshot
      name: Snapshot
      type: string
    - jsonPath: .spec.store
      name: Store
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .status.completionTime
      name: Completed
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: ECBackup copies an ECSnapshot to a bucket. Once that is done,
          it needs neither the snapshot nor the volume.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: ECBackupSpec says what to back up, and where.
            properties:
              deletionPolicy:
                default: Retain
                description: DeletionPolicy says what becomes of the backup in the
                  bucket when the ECBackup is deleted. Deleting the namespace always
                  retains it.
                enum:
                - Retain
                - Delete
                type: string
              full:
                default: false
                description: Full sends everything, and shares nothing with earlier
                  backups.
                type: boolean
              snapshot:
                description: Snapshot is the name of an ECSnapshot in this namespace.
                maxLength: 128
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              store:
                default: ecvolume-store
                description: Store is the Secret that says where the bucket is, and
                  opens it.
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: write the name of a Secret that is ecvolume-store, or begins
                    with ecvolume-store-
                  rule: self.matches('^ecvolume-store(-[-a-z0-9]*[a-z0-9])?$')
            required:
            - snapshot
            type: object
            x-kubernetes-validations:
            - message: 'only deletionPolicy can change: make another ECBackup'
              rule: self.snapshot == oldSelf.snapshot && self.store == oldSelf.store
                && self.full == oldSelf.full
          status:
            description: ECBackupStatus describes a backup as it was when it was made.
              The operator never looks into the bucket.
            properties:
              capacityBytes:
                description: CapacityBytes is the least that a volume to restore into
                  needs.
                format: int64
                type: integer
              completionTime:
                description: CompletionTime is when the backup was complete.
                format: date-time
                type: string
              conditions:
                description: Conditions has Ready, which is true once the backup is
                  complete.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              dataBytes:
                description: DataBytes is the size of the snapshot's pages, but for
                  those of zeroes.
                format: int64
                type: integer
              id:
                description: ID is the backup's, among those of that volume.
                type: string
              sentBytes:
                description: SentBytes is the size of what went to the bucket.
                format: int64
                type: integer
              volume:
                description: Volume is the name of the ECVolume that was backed up.
                type: string
              volumeID:
                description: VolumeID is that volume's id in the bucket.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}

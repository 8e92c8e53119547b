---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: ecschedules.ecvolume.io
spec:
  group: ecvolume.io
  names:
    kind: ECSchedule
    listKind: ECScheduleList
    plural: ecschedules
    singular: ecschedule
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.schedule
      name: Schedule
      type: string
    - jsonPath: .spec.suspend
      name: Suspend
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .status.lastSuccessTime
      name: Last success
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: ECSchedule takes snapshots and backups of PVCs, and deletes its
          old ones. They all stay when it is deleted.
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
            description: ECScheduleSpec says when to do what, and to which PVCs.
            properties:
              backup:
                description: Backup has each volume's newest snapshot backed up.
                properties:
                  keep:
                    default: 7
                    description: Keep is how many of each volume's complete backups
                      stay in that store.
                    format: int32
                    maximum: 1000
                    minimum: 1
                    type: integer
                  store:
                    default: ecvolume-store
                    description: Store is the Secret that says where the bucket is,
                      and opens it.
                    maxLength: 63
                    type: string
                    x-kubernetes-validations:
                    - message: write the name of a Secret that is ecvolume-store,
                        or begins with ecvolume-store-
                      rule: self.matches('^ecvolume-store(-[-a-z0-9]*[a-z0-9])?$')
                type: object
              keepSnapshots:
                default: 7
                description: KeepSnapshots is how many of each volume's snapshots
                  stay. Those that a backup needs, or builds on, stay too.
                format: int32
                maximum: 250
                minimum: 1
                type: integer
              schedule:
                description: 'Schedule is as in a CronJob: five fields, or a word
                  such as @daily.'
                maxLength: 256
                type: string
                x-kubernetes-validations:
                - message: write minute, hour, day of the month, month and day of
                    the week, such as '30 2 * * *', or one of @hourly, @daily, @weekly,
                    @monthly and @yearly; a time zone goes into timeZone
                  rule: self.matches('^\\s*(([-0-9A-Za-z*?/,]+\\s+){4}[-0-9A-Za-z*?/,]+|@(hourly|daily|midnight|weekly|monthly|yearly|annually))\\s*$')
              selector:
                description: Selector picks PVCs in this namespace. An empty one picks
                  all of this driver's.
                properties:
                  matchExpressions:
                    description: matchExpressions is a list of label selector requirements.
                      The requirements are ANDed.
                    items:
                      description: |-
                        A label selector requirement is a selector that contains values, a key, and an operator that
                        relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies
                            to.
                          type: string
                        operator:
                          description: |-
                            operator represents a key's relationship to a set of values.
                            Valid operators are In, NotIn, Exists and DoesNotExist.
                          type: string
                        values:
                          description: |-
                            values is an array of string values. If the operator is In or NotIn,
                            the values array must be non-empty. If the operator is Exists or DoesNotExist,
                            the values array must be empty. This array is replaced during a strategic
                            merge patch.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: |-
                      matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                      map is equivalent to an element of matchExpressions, whose key field is "key", the
                      operator is "In", and the values array contains only "value". The requirements are ANDed.
                    type: object
                type: object
                x-kubernetes-map-type: atomic
              suspend:
                description: Suspend stops it from taking or deleting anything.
                type: boolean
              timeZone:
                default: UTC
                description: TimeZone is a name such as Europe/Paris.
                maxLength: 64
                type: string
            required:
            - schedule
            - selector
            type: object
          status:
            description: ECScheduleStatus says how a schedule's runs went.
            properties:
              claims:
                description: Claims are the PVCs that it looks after.
                items:
                  description: ScheduledClaim is one of a schedule's PVCs.
                  properties:
                    lastSuccess:
                      description: LastSuccess names its newest snapshot that is ready
                        and, if the schedule makes backups, backed up.
                      type: string
                    lastSuccessTime:
                      description: LastSuccessTime is when that snapshot was taken.
                      format: date-time
                      type: string
                    name:
                      description: Name is the PVC's.
                      type: string
                  required:
                  - name
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              conditions:
                description: Conditions has Ready, which is true while the last run
                  has succeeded for every PVC.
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
              lastScheduleTime:
                description: LastScheduleTime is when the last run was due.
                format: date-time
                type: string
              lastSuccessTime:
                description: LastSuccessTime is the earliest of the PVCs' own. Each
                  of them can be brought back to this time or a later one.
                format: date-time
                type: string
              nextScheduleTime:
                description: NextScheduleTime is when the next one is.
                format: date-time
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'the name becomes a label''s value: write one of at most 63 characters'
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}

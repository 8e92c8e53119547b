---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: ecvolumes.ecvolume.io
spec:
  group: ecvolume.io
  names:
    kind: ECVolume
    listKind: ECVolumeList
    plural: ecvolumes
    shortNames:
    - ecv
    singular: ecvolume
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.totalShards
      name: "N"
      type: integer
    - jsonPath: .spec.k
      name: K
      type: integer
    - jsonPath: .spec.t
      name: T
      type: integer
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.healthyShards
      name: Healthy
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Redundant")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: ECVolume is a block volume stored as n erasure-coded shards,
          any k of which hold all of its data.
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
            description: ECVolumeSpec is the volume that a user asks for.
            properties:
              capacity:
                description: |-
                  Capacity is the size that the volume's user sees, from 1Mi to 16Ti. It can grow, and growth that has not
                  happened can be taken back, down to status.capacity.
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: write the capacity as a number and a unit with no space
                    and no B, such as 10Gi, 10G or 512Mi
                  rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                - message: write a capacity of at least 1Mi, with its unit, such as
                    10Gi; a small m means thousandths, M means megabytes
                  rule: '!string(self).matches(''^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$'')
                    || quantity(string(self)).compareTo(quantity(''1Mi'')) >= 0'
                - message: write a capacity of at most 16Ti, and use several volumes
                    for more
                  rule: '!string(self).matches(''^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$'')
                    || quantity(string(self)).compareTo(quantity(''16Ti'')) <= 0'
              claim:
                default: {}
                description: Claim shapes the PVC by which pods use the volume. It
                  cannot change.
                properties:
                  accessMode:
                    default: ReadWriteOnce
                    description: AccessMode is ReadWriteOnce or ReadWriteOncePod.
                    enum:
                    - ReadWriteOnce
                    - ReadWriteOncePod
                    type: string
                  fsType:
                    description: FSType is ext4 or xfs. Left out, it is whichever
                      the volume already holds, and ext4 for a new one.
                    enum:
                    - ext4
                    - xfs
                    type: string
                  volumeMode:
                    default: Filesystem
                    description: VolumeMode is Filesystem or Block.
                    enum:
                    - Filesystem
                    - Block
                    type: string
                type: object
                x-kubernetes-validations:
                - message: 'claim cannot change: write it as it was, or delete the
                    ECVolume with deletionPolicy: Retain and apply it again'
                  rule: self == oldSelf
                - message: 'a Block volume has no file system: leave out fsType, or
                    write volumeMode: Filesystem'
                  rule: '!has(self.fsType) || self.volumeMode != ''Block'''
              deletionPolicy:
                default: Retain
                description: DeletionPolicy says what becomes of the shards' PVCs
                  when the ECVolume is deleted.
                enum:
                - Retain
                - Delete
                type: string
              "false":
                description: 'BareN is where n arrives when its key is not quoted:
                  YAML 1.1 tools, kubectl among them, read a bare n as false.'
                format: int32
                minimum: 2
                type: integer
              imagePullSecrets:
                description: ImagePullSecrets are given to the pods of the shards
                  and of the volume's Jobs.
                items:
                  description: |-
                    LocalObjectReference contains enough information to let you locate the
                    referenced object inside the same namespace.
                  properties:
                    name:
                      default: ""
                      description: |-
                        Name of the referent.
                        This field is effectively required, but due to backwards compatibility is
                        allowed to be empty. Instances of this type with an empty value here are
                        almost certainly wrong.
                        More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names
                      type: string
                  type: object
                  x-kubernetes-map-type: atomic
                type: array
                x-kubernetes-list-type: atomic
              k:
                description: K is the number of shards that suffice to read the volume,
                  so n-k can be lost. It cannot change.
                format: int32
                minimum: 1
                type: integer
                x-kubernetes-validations:
                - messageExpression: '''k cannot change: write k: %d, or copy the
                    data to a new ECVolume''.format([oldSelf])'
                  rule: self == oldSelf
              maxShardsPerDomain:
                default: 1
                description: MaxShardsPerDomain is the most shards that are placed
                  in one failure domain.
                format: int32
                maximum: 32
                minimum: 1
                type: integer
              minWriteShards:
                description: |-
                  MinWriteShards is the number of shards below which writes wait. The default is the smaller of k+1 and
                  n-maxShardsPerDomain, but at least k and more than n-k. It cannot change.
                format: int32
                type: integer
              mount:
                default: {}
                description: Mount says how the volume behaves while it is mounted.
                properties:
                  failover:
                    description: Failover has the volume's pods replaced when their
                      node stops answering, with no person's help.
                    type: boolean
                  ioDeadline:
                    description: IODeadline is how long I/O may wait before the mount
                      fails, as a disk does in a power cut. The default, and 0s, is
                      for ever.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: write a duration in h, m and s, such as 90s, 5m or
                        168h; there is no unit for days
                      rule: self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')
                    - message: write at least 10s, or 0s for never
                      rule: '!self.matches(''^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$'')
                        || duration(self) == duration(''0s'') || duration(self) >=
                        duration(''10s'')'
                  maxBandwidth:
                    description: MaxBandwidth limits the bytes that are read and written
                      each second. The default, and 0, is no limit.
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write bytes per second, from 1Mi to 1Ti, with no B
                        and no /s, such as 100Mi, or 0 for no limit
                      rule: string(self) == '0' || string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                        && quantity(string(self)).compareTo(quantity('1Mi')) >= 0
                        && quantity(string(self)).compareTo(quantity('1Ti')) <= 0
                  maxIOPS:
                    description: MaxIOPS limits the reads, writes and trims of each
                      second. The default, and 0, is no limit.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: write at least 10, or 0 for no limit
                      rule: self == 0 || self >= 10
                  trimInterval:
                    default: 24h
                    description: TrimInterval is the time between two trims of the
                      file system, which free the space of deleted files. 0s turns
                      them off.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: write a duration in h, m and s, such as 90s, 5m or
                        168h; there is no unit for days
                      rule: self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')
                    - message: write at least 10s, or 0s for never
                      rule: '!self.matches(''^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$'')
                        || duration(self) == duration(''0s'') || duration(self) >=
                        duration(''10s'')'
                type: object
              "n":
                description: N is the number of shards. It cannot change.
                format: int32
                minimum: 2
                type: integer
              nodeSelector:
                additionalProperties:
                  type: string
                description: NodeSelector limits the nodes on which shards are placed.
                type: object
              podAnnotations:
                additionalProperties:
                  description: AnnotationValue is the value of an annotation.
                  maxLength: 4096
                  type: string
                description: PodAnnotations are added to the pods of the shards and
                  of the volume's Jobs.
                maxProperties: 32
                type: object
                x-kubernetes-validations:
                - message: write each key as a name of at most 63 letters, digits,
                    dashes, underscores and dots, with or without a prefix such as
                    example.com/
                  rule: self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$')
                    && size(key.split('/')[0]) <= 253)
                - message: 'the annotations under ecvolume.io/ are the operator''s:
                    leave them out'
                  rule: self.all(key, !key.startsWith('ecvolume.io/'))
              podLabels:
                additionalProperties:
                  description: LabelValue is the value of a label.
                  maxLength: 63
                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                  type: string
                description: PodLabels are added to the pods of the shards and of
                  the volume's Jobs.
                maxProperties: 32
                type: object
                x-kubernetes-validations:
                - message: write each key as a name of at most 63 letters, digits,
                    dashes, underscores and dots, with or without a prefix such as
                    example.com/
                  rule: self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$')
                    && size(key.split('/')[0]) <= 253)
                - message: 'the operator and Kubernetes find the pods by their own
                    labels: leave out ecvolume.io/*, batch.kubernetes.io/*, app.kubernetes.io/managed-by,
                    app.kubernetes.io/component, job-name and controller-uid'
                  rule: self.all(key, !key.startsWith('ecvolume.io/') && !key.startsWith('batch.kubernetes.io/')
                    && !(key in ['app.kubernetes.io/managed-by', 'app.kubernetes.io/component',
                    'job-name', 'controller-uid']))
              priorityClassName:
                description: PriorityClassName is given to the pods of the shards
                  and of the volume's Jobs.
                type: string
              repair:
                default: {}
                description: Repair says when and how fast shards are rebuilt.
                properties:
                  maxBandwidth:
                    description: MaxBandwidth limits the bytes that a repair reads
                      each second. The default is no limit, though a busy shard gives
                      a repair only 40Mi.
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write bytes per second, from 1Ki to 1Ti, with no B
                        and no /s, such as 100Mi
                      rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                        && quantity(string(self)).compareTo(quantity('1Ki')) >= 0
                        && quantity(string(self)).compareTo(quantity('1Ti')) <= 0
                  nodeLossGracePeriod:
                    default: 5m
                    description: NodeLossGracePeriod is how long a node may be not
                      ready before its shard is rebuilt elsewhere.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: write a duration in h, m and s, such as 90s, 5m or
                        168h; there is no unit for days
                      rule: self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')
                type: object
              resources:
                description: Resources are given to the pods of the shards and of
                  the volume's Jobs.
                properties:
                  limits:
                    description: Limits are what the container may not exceed.
                    properties:
                      cpu:
                        description: CPU is in cores.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity such as 100m, 2 or 256Mi
                          rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                      ephemeral-storage:
                        description: EphemeralStorage is in bytes.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity such as 100m, 2 or 256Mi
                          rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                      memory:
                        description: Memory is in bytes.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity such as 100m, 2 or 256Mi
                          rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                    type: object
                  requests:
                    description: Requests are what the scheduler reserves.
                    properties:
                      cpu:
                        description: CPU is in cores.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity such as 100m, 2 or 256Mi
                          rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                      ephemeral-storage:
                        description: EphemeralStorage is in bytes.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity such as 100m, 2 or 256Mi
                          rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                      memory:
                        description: Memory is in bytes.
                        maxLength: 32
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity such as 100m, 2 or 256Mi
                          rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                    type: object
                type: object
              scrub:
                default: {}
                description: Scrub says how often and how fast every block is verified.
                properties:
                  interval:
                    default: 168h
                    description: Interval is the time from the end of one scrub to
                      the start of the next. 0s turns scheduled scrubs off.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: write a duration in h, m and s, such as 90s, 5m or
                        168h; there is no unit for days
                      rule: self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')
                  maxBandwidth:
                    default: 64Mi
                    description: MaxBandwidth limits the bytes that a scrub checks
                      each second.
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write bytes per second, from 1Ki to 1Ti, with no B
                        and no /s, such as 100Mi
                      rule: string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')
                        && quantity(string(self)).compareTo(quantity('1Ki')) >= 0
                        && quantity(string(self)).compareTo(quantity('1Ti')) <= 0
                type: object
              source:
                description: Source makes the volume begin as a copy of a snapshot,
                  another volume or a backup. It cannot change.
                properties:
                  backup:
                    description: Backup is one in a bucket. It needs no ECBackup.
                    properties:
                      id:
                        description: ID chooses among backups of one volume that have
                          this name.
                        pattern: ^[0-9a-f]{1,32}$
                        type: string
                      snapshot:
                        description: Snapshot is the name of the snapshot that was
                          backed up.
                        maxLength: 128
                        pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                        type: string
                      store:
                        default: ecvolume-store
                        description: Store is the Secret that says where the bucket
                          is, and opens it.
                        maxLength: 63
                        type: string
                        x-kubernetes-validations:
                        - message: write the name of a Secret that is ecvolume-store,
                            or begins with ecvolume-store-
                          rule: self.matches('^ecvolume-store(-[-a-z0-9]*[a-z0-9])?$')
                      volumeID:
                        description: VolumeID chooses among backups of several volumes
                          that have this name.
                        pattern: ^[0-9a-f-]{36}$
                        type: string
                    required:
                    - snapshot
                    type: object
                  snapshot:
                    description: Snapshot is the name of an ECSnapshot in this namespace.
                    maxLength: 128
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  volume:
                    description: Volume is the name of an ECVolume in this namespace.
                      The operator takes a snapshot of it, and deletes that after
                      the copy.
                    maxLength: 128
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: write exactly one of snapshot, volume and backup
                  rule: '[has(self.snapshot), has(self.volume), has(self.backup)].filter(given,
                    given).size() == 1'
              sparePercent:
                default: 20
                description: SparePercent is the extra room on each shard in which
                  overwritten data is cleaned. It cannot change.
                format: int32
                maximum: 100
                minimum: 10
                type: integer
                x-kubernetes-validations:
                - messageExpression: '''sparePercent cannot change: write sparePercent:
                    %d, or copy the data to a new ECVolume''.format([oldSelf])'
                  rule: self == oldSelf
              storageClassName:
                description: StorageClassName is the class of new shard PVCs. The
                  default is the cluster's default class.
                maxLength: 253
                type: string
              t:
                default: 2
                description: 'T trades repair traffic for the size of small writes:
                  a block has (n-k)^t sub-symbols. It cannot change.'
                format: int32
                minimum: 1
                type: integer
                x-kubernetes-validations:
                - messageExpression: '''t cannot change: write t: %d, or copy the
                    data to a new ECVolume''.format([oldSelf])'
                  rule: self == oldSelf
              tolerations:
                description: Tolerations are given to the pods of the shards and of
                  the volume's Jobs.
                items:
                  description: |-
                    The pod this Toleration is attached to tolerates any taint that matches
                    the triple <key,value,effect> using the matching operator <operator>.
                  properties:
                    effect:
                      description: |-
                        Effect indicates the taint effect to match. Empty means match all taint effects.
                        When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                      type: string
                    key:
                      description: |-
                        Key is the taint key that the toleration applies to. Empty means match all taint keys.
                        If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                      type: string
                    operator:
                      description: |-
                        Operator represents a key's relationship to the value.
                        Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                        Exists is equivalent to wildcard for value, so that a pod can
                        tolerate all taints of a particular category.
                        Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                      type: string
                    tolerationSeconds:
                      description: |-
                        TolerationSeconds represents the period of time the toleration (which must be
                        of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                        it is not set, which means tolerate the taint forever (do not evict). Zero and
                        negative values will be treated as 0 (evict immediately) by the system.
                      format: int64
                      type: integer
                    value:
                      description: |-
                        Value is the taint value the toleration matches to.
                        If the operator is Exists, the value should be empty, otherwise just a regular string.
                      type: string
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              topologyKey:
                default: kubernetes.io/hostname
                description: TopologyKey is the node label whose values are the failure
                  domains.
                maxLength: 317
                type: string
                x-kubernetes-validations:
                - message: write the key of a node label, such as topology.kubernetes.io/zone
                  rule: self.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$')
                    && size(self.split('/')[0]) <= 253
            required:
            - capacity
            - k
            type: object
            x-kubernetes-validations:
            - message: 'write n, the number of shards, exactly once, such as n: 6'
              rule: has(self.n) != has(self.__false__)
            - fieldPath: .k
              message: 'k must be less than n: write k as n minus the number of shards
                that may be lost, such as n: 6 and k: 4'
              rule: '!(has(self.n) || has(self.__false__)) || self.k < (has(self.n)
                ? self.n : has(self.__false__) ? self.__false__ : 0)'
            - message: 'unsupported code: write n and k with n-k at most 3 and n at
                most 32, n-k = 4 and n at most 20, n-k = 5 and n at most 15, or n-k
                = 6 and n at most 12'
              rule: '[(has(self.n) ? self.n : has(self.__false__) ? self.__false__
                : 0)].all(n, n <= self.k || n <= (n - self.k <= 3 ? 32 : n - self.k
                == 4 ? 20 : n - self.k == 5 ? 15 : n - self.k == 6 ? 12 : 0))'
            - fieldPath: .t
              message: 'unsupported code: t can be at most n/(n-k) rounded up, and
                (n-k)^t at most 256; write a smaller t, or leave it out for 2'
              rule: '[(has(self.n) ? self.n : has(self.__false__) ? self.__false__
                : 0)].all(n, n <= self.k || (self.t - 1) * (n - self.k) < n && self.t
                <= (n - self.k == 1 ? 32 : n - self.k == 2 ? 8 : n - self.k == 3 ?
                5 : n - self.k == 4 ? 4 : 3))'
            - fieldPath: .minWriteShards
              message: write a minWriteShards that is at least k, more than n-k and
                at most n, or leave it out
              rule: '!has(self.minWriteShards) || [(has(self.n) ? self.n : has(self.__false__)
                ? self.__false__ : 0)].all(n, n <= self.k || self.minWriteShards >=
                self.k && self.minWriteShards > n - self.k && self.minWriteShards
                <= n)'
            - messageExpression: '''n cannot change: write n: %d, or copy the data
                to a new ECVolume''.format([(has(oldSelf.n) ? oldSelf.n : has(oldSelf.__false__)
                ? oldSelf.__false__ : 0)])'
              rule: '(has(self.n) ? self.n : has(self.__false__) ? self.__false__
                : 0) == (has(oldSelf.n) ? oldSelf.n : has(oldSelf.__false__) ? oldSelf.__false__
                : 0)'
            - fieldPath: .minWriteShards
              message: 'minWriteShards cannot change: write it as it was, or copy
                the data to a new ECVolume'
              rule: has(self.minWriteShards) == has(oldSelf.minWriteShards) && (!has(self.minWriteShards)
                || self.minWriteShards == oldSelf.minWriteShards)
            - fieldPath: .source
              message: 'source cannot change: write it as it was, or make a new ECVolume'
              rule: has(self.source) == has(oldSelf.source) && (!has(self.source)
                || self.source == oldSelf.source)
          status:
            description: |-
              ECVolumeStatus is what the operator last saw. Engines take the shards' addresses and the capacity from it.
              If it is lost, the operator finds those again in the shards and their PVCs.
            properties:
              attachmentGeneration:
                description: AttachmentGeneration is the highest attachment generation
                  that a shard has promised.
                format: int64
                type: integer
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: Capacity is the size that the shards have room for. The
                  volume grows to it while it is attached.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              conditions:
                description: Conditions include Ready, Readable, Redundant, Provisioned,
                  Resized, Spacious and ClaimBound, Filled if the volume has a source,
                  and Responsive while it is mounted.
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
              copy:
                description: Copy is how far the copy of the source is, until it is
                  whole.
                properties:
                  copiedBytes:
                    description: CopiedBytes is how much of the volume, from its start
                      and with the holes, is in place.
                    format: int64
                    type: integer
                  failing:
                    description: Failing is true if that may need a person.
                    type: boolean
                  message:
                    description: Message says what the copy is at or waits for.
                    type: string
                type: object
              healthyShards:
                description: HealthyShards is the number of shards that answer and
                  hold all their data.
                format: int32
                type: integer
              lastRecovery:
                description: LastRecovery is the recovery that ended, or was refused,
                  last.
                properties:
                  completionTime:
                    description: CompletionTime is when the Job ended.
                    format: date-time
                    type: string
                  error:
                    description: Error says why the run failed. It is empty after
                      a success.
                    type: string
                  failures:
                    description: Failures counts the runs that have failed in a row,
                      this one included.
                    format: int32
                    type: integer
                  job:
                    description: Job is the Job's name. It is kept until the next
                      run needs the name.
                    type: string
                  jobUID:
                    description: JobUID tells this run from others of the same name.
                    type: string
                  lostBytes:
                    description: LostBytes is the size of what was given up.
                    format: int64
                    type: integer
                  request:
                    description: Request is the id in the ecvolume.io/recover annotation.
                    type: string
                  startTime:
                    description: StartTime is when the Job was made.
                    format: date-time
                    type: string
                  uncertain:
                    description: 'Uncertain is true if more may be lost: some of the
                      latest writes could not be accounted for.'
                    type: boolean
                required:
                - job
                - jobUID
                - request
                - startTime
                type: object
              lastRepair:
                description: LastRepair is the repair that ended last.
                properties:
                  completionTime:
                    description: CompletionTime is when the Job ended.
                    format: date-time
                    type: string
                  error:
                    description: Error says why the run failed. It is empty after
                      a success.
                    type: string
                  failures:
                    description: Failures counts the runs that have failed in a row,
                      this one included.
                    format: int32
                    type: integer
                  job:
                    description: Job is the Job's name. It is kept until the next
                      run needs the name.
                    type: string
                  jobUID:
                    description: JobUID tells this run from others of the same name.
                    type: string
                  readBytes:
                    description: ReadBytes is the size of what the helpers sent.
                    format: int64
                    type: integer
                  rebuiltBytes:
                    description: RebuiltBytes is the size of what was written to those
                      shards.
                    format: int64
                    type: integer
                  reedSolomonBytes:
                    description: ReedSolomonBytes is what a Reed-Solomon code would
                      have read for the same repair.
                    format: int64
                    type: integer
                  shards:
                    description: Shards are the indexes of the shards under repair.
                    items:
                      format: int32
                      type: integer
                    type: array
                    x-kubernetes-list-type: atomic
                  startTime:
                    description: StartTime is when the Job was made.
                    format: date-time
                    type: string
                required:
                - job
                - jobUID
                - startTime
                type: object
              lastRevert:
                description: LastRevert is the request for a revert that was answered
                  last.
                properties:
                  completionTime:
                    description: CompletionTime is when the request was answered.
                    format: date-time
                    type: string
                  error:
                    description: Error says why it was refused, or failed. It is empty
                      after a success.
                    type: string
                  request:
                    description: Request is the id in the ecvolume.io/revert annotation.
                    type: string
                  snapshot:
                    description: Snapshot is the one that was asked for.
                    type: string
                required:
                - completionTime
                - request
                - snapshot
                type: object
              lastScrub:
                description: LastScrub is the scrub that finished or failed last.
                properties:
                  checkedBytes:
                    description: CheckedBytes is the size of what was verified.
                    format: int64
                    type: integer
                  completionTime:
                    description: CompletionTime is when the Job ended.
                    format: date-time
                    type: string
                  damagedBlocks:
                    description: DamagedBlocks is the number of blocks that failed
                      their checksums.
                    format: int64
                    type: integer
                  error:
                    description: Error says why the run failed. It is empty after
                      a success.
                    type: string
                  failures:
                    description: Failures counts the runs that have failed in a row,
                      this one included.
                    format: int32
                    type: integer
                  job:
                    description: Job is the Job's name. It is kept until the next
                      run needs the name.
                    type: string
                  jobUID:
                    description: JobUID tells this run from others of the same name.
                    type: string
                  mendedBlocks:
                    description: MendedBlocks is the number of those that were rebuilt.
                    format: int64
                    type: integer
                  request:
                    description: Request is the value that the ecvolume.io/scrub annotation
                      had when the scrub started.
                    type: string
                  skippedShards:
                    description: 'SkippedShards were not checked in full: they did
                      not answer, were behind, or were replaced.'
                    items:
                      format: int32
                      type: integer
                    type: array
                    x-kubernetes-list-type: atomic
                  startTime:
                    description: StartTime is when the Job was made.
                    format: date-time
                    type: string
                required:
                - job
                - jobUID
                - startTime
                type: object
              minWriteShards:
                description: MinWriteShards is the number of shards below which writes
                  wait.
                format: int32
                type: integer
              observedGeneration:
                description: ObservedGeneration is the generation of the spec that
                  this status describes.
                format: int64
                type: integer
              phase:
                description: Phase is Provisioning, Copying, Healthy, Degraded, Repairing,
                  WritesPaused, Unavailable or Terminating.
                type: string
              repair:
                description: Repair is the repair that is running.
                properties:
                  completionTime:
                    description: CompletionTime is when the Job ended.
                    format: date-time
                    type: string
                  error:
                    description: Error says why the run failed. It is empty after
                      a success.
                    type: string
                  failures:
                    description: Failures counts the runs that have failed in a row,
                      this one included.
                    format: int32
                    type: integer
                  job:
                    description: Job is the Job's name. It is kept until the next
                      run needs the name.
                    type: string
                  jobUID:
                    description: JobUID tells this run from others of the same name.
                    type: string
                  readBytes:
                    description: ReadBytes is the size of what the helpers sent.
                    format: int64
                    type: integer
                  rebuiltBytes:
                    description: RebuiltBytes is the size of what was written to those
                      shards.
                    format: int64
                    type: integer
                  reedSolomonBytes:
                    description: ReedSolomonBytes is what a Reed-Solomon code would
                      have read for the same repair.
                    format: int64
                    type: integer
                  shards:
                    description: Shards are the indexes of the shards under repair.
                    items:
                      format: int32
                      type: integer
                    type: array
                    x-kubernetes-list-type: atomic
                  startTime:
                    description: StartTime is when the Job was made.
                    format: date-time
                    type: string
                required:
                - job
                - jobUID
                - startTime
                type: object
              scrub:
                description: Scrub is how far an unfinished scrub has come. Its next
                  Job goes on from there.
                properties:
                  checkedBytes:
                    description: CheckedBytes is the size of what was verified.
                    format: int64
                    type: integer
                  damageLeft:
                    description: DamageLeft is Lost or NotRewritten once some damage
                      could not be mended.
                    type: string
                  damagedBlocks:
                    description: DamagedBlocks is the number of blocks that failed
                      their checksums.
                    format: int64
                    type: integer
                  jobUID:
                    description: JobUID is that Job's.
                    type: string
                  mendedBlocks:
                    description: MendedBlocks is the number of those that were rebuilt.
                    format: int64
                    type: integer
                  position:
                    description: Position is where the next Job begins.
                    properties:
                      incarnations:
                        description: Incarnations identify the disks that were checked,
                          by index.
                        items:
                          type: string
                        type: array
                        x-kubernetes-list-type: atomic
                      lastSegment:
                        description: LastSegment ended the log when the scrub started.
                          Later ones are left to the next scrub.
                        type: string
                      offset:
                        description: Offset is that stripe's place in its segment.
                        format: int64
                        type: integer
                      segment:
                        description: Segment holds the first stripe that is not checked
                          yet.
                        type: string
                      volumeID:
                        description: VolumeID is the volume whose log it is.
                        type: string
                    required:
                    - incarnations
                    - lastSegment
                    - offset
                    - segment
                    - volumeID
                    type: object
                  request:
                    description: Request is the value that the ecvolume.io/scrub annotation
                      had when the scrub started.
                    type: string
                  skippedShards:
                    description: 'SkippedShards were not checked in full: they did
                      not answer, were behind, or were replaced.'
                    items:
                      format: int32
                      type: integer
                    type: array
                    x-kubernetes-list-type: atomic
                  startTime:
                    description: StartTime is when the scrub's first Job was made.
                    format: date-time
                    type: string
                  totalBytes:
                    description: TotalBytes is what CheckedBytes is expected to reach.
                    format: int64
                    type: integer
                  updateTime:
                    description: UpdateTime is when the last Job that is counted here
                      ended.
                    format: date-time
                    type: string
                required:
                - jobUID
                - position
                - startTime
                - updateTime
                type: object
              shards:
                description: Shards has an entry for each of the n shards, in order.
                items:
                  description: ShardStatus describes one shard.
                  properties:
                    address:
                      description: Address is the host and port at which the shard
                        is served.
                      type: string
                    fileSystem:
                      description: FileSystem is the id of the file system that holds
                        the shard. Shards on one node that have the same one share
                        its space.
                      type: string
                    incarnation:
                      description: Incarnation counts the disks that this shard has
                        had, from 1.
                      format: int32
                      type: integer
                    index:
                      description: Index is the shard's place in the code, from 0.
                      format: int32
                      type: integer
                    message:
                      description: Message says what is wrong with the shard, if anything
                        is.
                      type: string
                    missingBytes:
                      description: MissingBytes is the size of the data that the shard
                        lacks.
                      format: int64
                      type: integer
                    name:
                      description: Name is the name of both the shard's PVC and its
                        pod.
                      type: string
                    node:
                      description: Node is where the shard's disk is.
                      type: string
                    replacement:
                      description: Replacement is the name of the PVC and pod that
                        are being prepared to take this shard over.
                      type: string
                    state:
                      description: State is Pending, Healthy, Behind, Unreachable
                        or Lost.
                      type: string
                    usedBytes:
                      description: UsedBytes is the size of the shard's data.
                      format: int64
                      type: integer
                  required:
                  - index
                  - state
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              snapshotBytes:
                description: SnapshotBytes is the size of the data that only snapshots
                  hold, as the volume's last writer gave it.
                format: int64
                type: integer
              snapshots:
                description: Snapshots are the names of those that the shards list,
                  the oldest first.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              tolerance:
                description: Tolerance says how many more shards can be lost.
                properties:
                  data:
                    description: Data is how many more shards can be lost without
                      losing data.
                    format: int32
                    type: integer
                  writes:
                    description: Writes is how many more shards can be lost without
                      pausing writes.
                    format: int32
                    type: integer
                required:
                - data
                - writes
                type: object
              totalShards:
                description: TotalShards is n.
                format: int32
                type: integer
              volumeID:
                description: |-
                  VolumeID is the id on the shards' disks. It is set once they are formatted, and outlives the ECVolume
                  when they are retained.
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'the name becomes a label''s value: write one of at most 63 characters'
          rule: size(self.metadata.name) <= 63
        - fieldPath: .spec.capacity
          message: 'capacity cannot shrink: write the present capacity, which is in
            status.capacity, or a larger one'
          rule: '!has(oldSelf.status) || !has(oldSelf.status.capacity) || !string(self.spec.capacity).matches(''^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$'')
            || quantity(string(self.spec.capacity)).compareTo(quantity(string(oldSelf.spec.capacity)))
            >= 0 || quantity(string(self.spec.capacity)).compareTo(quantity(string(oldSelf.status.capacity)))
            >= 0'
    served: true
    storage: true
    subresources:
      status: {}

# What the operator's pods, and those of its Jobs, may have.
#
# A policy sees a pod after mutating admission, and to refuse what an injector added would stop a volume. The API server
# fills in managedFields before that admission, and a client can add to them but take nothing out. So only the containers,
# volumes and fields that they list are judged. If they are missing, everything is.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-operator-pods
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [CREATE]}
  variables:
    - name: isJob
      expression: request.kind.kind == 'Job'
    - name: spec
      expression: "variables.isJob ? dyn(object).spec.template.spec : dyn(object).spec"
    - name: volume
      expression: object.metadata.?labels[?'ecvolume.io/volume'].orValue('')
    - name: written
      expression: |-
        dyn(object).metadata.?managedFields.orValue([]).map(entry, dyn(entry.?fieldsV1[?'f:spec'].orValue({})))
          .map(spec, variables.isJob ? dyn(spec[?'f:template'][?'f:spec'].orValue({})) : spec)
    - name: untracked
      expression: "!variables.written.exists(w, 'f:containers' in w)"
    - name: podFields
      expression: |-
        variables.spec.filter(field, variables.untracked || variables.written.exists(w, 'f:' + field in w))
    - name: containers
      expression: |-
        variables.spec.containers.filter(c, variables.untracked ||
          variables.written.exists(w, w[?'f:containers'][?('k:{"name":"' + c.name + '"}')].hasValue()))
    - name: containerFields
      expression: |-
        ['env', 'envFrom'].filter(field, variables.containers.exists(c, field in c &&
          (variables.untracked || variables.written.exists(w, w[?'f:containers'][?('k:{"name":"' + c.name + '"}')][?('f:' + field)].hasValue()))))
    - name: volumes
      expression: |-
        variables.spec.?volumes.orValue([]).filter(v, variables.untracked ||
          variables.written.exists(w, w[?'f:volumes'][?('k:{"name":"' + v.name + '"}')].hasValue()))
    - name: podSecurity
      expression: variables.spec.?securityContext.orValue({})
  validations:
    - message: a pod of ecvolume's operator may have no API token, and no account of its choice
      reason: Forbidden
      expression: |-
        !variables.spec.?automountServiceAccountToken.orValue(true) &&
        (!variables.podFields.exists(field, field in ['serviceAccountName', 'serviceAccount']) ||
          variables.spec.?serviceAccountName.orValue('default') == 'default')
    - message: a pod of ecvolume's operator may have no host namespace, host port, device claim or init container
      reason: Forbidden
      expression: |-
        !variables.podFields.exists(field, field in ['hostNetwork', 'hostPID', 'hostIPC', 'resourceClaims', 'initContainers']) &&
        variables.containers.all(c, c.?ports.orValue([]).all(port, !has(port.hostPort)))
    - message: a pod of ecvolume's operator may take no variable from a Secret or a ConfigMap
      reason: Forbidden
      expression: |-
        !('envFrom' in variables.containerFields) && (!('env' in variables.containerFields) ||
          variables.containers.all(c, c.?env.orValue([]).all(e, !e.?valueFrom.?secretKeyRef.hasValue() && !e.?valueFrom.?configMapKeyRef.hasValue())))
    - message: a pod of a shard or a Job may mount only its volume's Secrets and shards, a source's keys, and a Secret named ecvolume-store
      reason: Forbidden
      expression: |-
        variables.volumes.all(v, has(v.emptyDir) || has(v.downwardAPI) ||
          has(v.secret) && v.secret.secretName in [variables.volume + '-shard-tls', variables.volume + '-client-tls'] ||
          has(v.secret) && v.name == 'from-tls' && v.secret.secretName.endsWith('-client-tls') ||
          has(v.secret) && (v.secret.secretName + '-').startsWith('ecvolume-store-') ||
          has(v.persistentVolumeClaim) && v.persistentVolumeClaim.claimName.startsWith(variables.volume + '-shard-') &&
            v.persistentVolumeClaim.claimName.substring(size(variables.volume)).matches('^-shard-[0-9]+-[0-9]+$'))
    - message: a pod of a shard or a Job may have no privilege
      reason: Forbidden
      expression: |-
        variables.containers.map(c, c.?securityContext.orValue({})).all(own,
          !own.?privileged.orValue(false) && !own.?allowPrivilegeEscalation.orValue(true) &&
          'ALL' in own.?capabilities.?drop.orValue([]) && own.?capabilities.?add.orValue([]).all(added, added == 'NET_BIND_SERVICE') &&
          own.?runAsNonRoot.or(variables.podSecurity.?runAsNonRoot).orValue(false) &&
          own.?seccompProfile.?type.or(variables.podSecurity.?seccompProfile.?type).orValue('Unconfined') != 'Unconfined' &&
          [own, variables.podSecurity].all(s, s.?appArmorProfile.?type.orValue('') != 'Unconfined' &&
            s.?seLinuxOptions.?type.orValue('container_t') == 'container_t'))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-operator-pods
spec:
  policyName: ecvolume-operator-pods
  validationActions: [Deny]
  matchResources:
    namespaceSelector:
      matchExpressions:
        - {key: ecvolume.io/pod-policy, operator: NotIn, values: [exempt]}

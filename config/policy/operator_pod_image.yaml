# An attachment pod is privileged, so it runs the image of the operator that asks for it, or the one in that operator's
# --image. The token names the asking pod. Pods are compared, not Deployments, since admission may rewrite images.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: ecvolume-operator-pod-image
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: Pod}
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
  validations:
    - message: an attachment pod may run only the operator's image
      reason: Forbidden
      expression: |-
        !(params.metadata.name in request.userInfo.?extra[?'authentication.kubernetes.io/pod-name'].orValue([])) ||
        object.spec.containers.all(engine, engine.name != 'engine' || params.spec.containers.exists(c, c.name == 'operator' &&
          (c.image == engine.image || (c.?command.orValue([]) + c.?args.orValue([])).exists(word, word == engine.image || word == '--image=' + engine.image))))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: ecvolume-operator-pod-image
spec:
  policyName: ecvolume-operator-pod-image
  validationActions: [Deny]
  paramRef:
    parameterNotFoundAction: Allow
    selector:
      matchLabels: {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: operator}
  matchResources:
    objectSelector:
      matchLabels: {app.kubernetes.io/component: attachment}
    namespaceSelector:
      matchExpressions:
        - {key: ecvolume.io/pod-policy, operator: NotIn, values: [exempt]}

imagePullSecrets:
  - name: registry
operatorArgs: [--max-concurrent-repairs=2]
tolerations:
  - {key: node-role.kubernetes.io/control-plane, operator: Exists}
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: node-role.kubernetes.io/control-plane, operator: Exists}

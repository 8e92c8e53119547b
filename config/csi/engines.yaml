# The keeper, which runs the engine of each volume that is attached to its node.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ecvolume-engines
  labels: &labels
    app.kubernetes.io/name: ecvolume
    app.kubernetes.io/component: engines
spec:
  selector:
    matchLabels: *labels
  # The new pod takes the engines over from the old one, so I/O does not wait for an image.
  updateStrategy:
    rollingUpdate:
      maxSurge: 25%
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ecvolume
        app.kubernetes.io/component: engines
        app.kubernetes.io/managed-by: ecvolume # or the operator would not see it
      annotations:
        openshift.io/required-scc: privileged
    spec:
      serviceAccountName: ecvolume-engines
      priorityClassName: system-node-critical
      # It stays only while no other pod on the node holds the disks.
      terminationGracePeriodSeconds: 120
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: keeper
          image: ecvolume:dev
          imagePullPolicy: IfNotPresent
          command:
            - /usr/local/bin/ecvolume-operator
            - keeper
            - --namespace=$(POD_NAMESPACE)
            - --pod=$(POD_NAME)
            - --orders=/etc/ecvolume/orders
            - --metrics-listen=:7421
            - --control-listen=:7422
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
          ports:
            - {name: metrics, containerPort: 7421}
            - {name: control, containerPort: 7422}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 3
          securityContext:
            privileged: true
            runAsUser: 0
          # No limit: each engine bounds its own memory, and one limit for all would let any of them stop the rest.
          resources:
            requests:
              cpu: 50m
              memory: 128Mi
          terminationMessagePath: /termination-log # the default is in the node's /dev
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: dev
              mountPath: /dev
            - name: engines
              mountPath: /run/ecvolume
            - name: orders
              mountPath: /etc/ecvolume
              readOnly: true
      volumes:
        - name: dev
          hostPath:
            path: /dev
        - name: engines
          hostPath:
            path: /run/ecvolume
            type: DirectoryOrCreate
        - name: orders
          downwardAPI:
            items:
              - path: orders
                fieldRef:
                  fieldPath: metadata.annotations['ecvolume.io/orders']

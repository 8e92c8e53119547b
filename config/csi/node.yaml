# config/kubelet-dir changes the kubelet's directory in all of its places.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ecvolume-csi-node
  labels: &labels
    app.kubernetes.io/name: ecvolume
    app.kubernetes.io/component: csi-node
spec:
  selector:
    matchLabels: *labels
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 50% # it carries no I/O
  template:
    metadata:
      labels: *labels
      annotations:
        openshift.io/required-scc: privileged
        kubectl.kubernetes.io/default-container: node
    spec:
      serviceAccountName: ecvolume-csi-node
      priorityClassName: system-node-critical
      # It stays only while no other pod on the node holds the disks.
      terminationGracePeriodSeconds: 120
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: node
          image: ecvolume:dev
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/ecvolume-operator, csi-node, --node=$(NODE), --kubelet-dir=/var/lib/kubelet]
          env:
            - name: NODE
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
          securityContext:
            privileged: true
            runAsUser: 0
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          terminationMessagePath: /termination-log # the default is in the node's /dev
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: kubelet
              mountPath: /var/lib/kubelet
              mountPropagation: Bidirectional
            - name: dev
              mountPath: /dev
            - name: engines
              mountPath: /run/ecvolume
        # It has a copy of each disk's connection, for the time when the engines' pod is replaced.
        - name: holder
          image: ecvolume:dev
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/ecvolume-operator, holder]
          securityContext:
            privileged: true
            runAsUser: 0
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          terminationMessagePath: /termination-log
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: dev
              mountPath: /dev
            - name: engines
              mountPath: /run/ecvolume
      volumes:
        - name: kubelet
          hostPath:
            path: /var/lib/kubelet
            type: Directory
        - name: dev
          hostPath:
            path: /dev
        - name: engines
          hostPath:
            path: /run/ecvolume
            type: DirectoryOrCreate

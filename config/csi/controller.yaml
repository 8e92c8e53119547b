apiVersion: apps/v1
kind: Deployment
metadata:
  name: ecvolume-csi-controller
  labels: &labels
    app.kubernetes.io/name: ecvolume
    app.kubernetes.io/component: csi-controller
spec:
  replicas: 1
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
      annotations:
        openshift.io/required-scc: nonroot-v2
    spec:
      serviceAccountName: ecvolume-csi-controller
      priorityClassName: system-cluster-critical
      nodeSelector:
        kubernetes.io/os: linux
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      # A pod's containers share /dev/shm. An emptyDir for the socket would make kubectl drain refuse the pod.
      containers:
        - name: controller
          image: ecvolume:dev
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/ecvolume-operator, csi-controller, --socket=/dev/shm/csi.sock]
          securityContext: &restricted
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources: &small
            requests:
              cpu: 10m
              memory: 32Mi
        - name: provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
          args:
            - --csi-address=/dev/shm/csi.sock
            - --extra-create-metadata
            - --timeout=1m
            - --leader-election
          securityContext: *restricted
          resources: *small
        - name: resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
          args:
            - --csi-address=/dev/shm/csi.sock
            - --handle-volume-inuse-error=false
            - --resize-timeout=30s
            - --retry-interval-max=30s
            - --leader-election
          securityContext: *restricted
          resources: *small
        # On a cluster without the snapshot CRDs it waits for them.
        - name: snapshotter
          image: registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0
          args:
            - --csi-address=/dev/shm/csi.sock
            - --extra-create-metadata
            - --retry-interval-max=1m
            - --leader-election
          securityContext: *restricted
          resources: *small

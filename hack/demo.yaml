# The demo's application: an ordinary pod with the PVC that the sample ECVolume makes.
apiVersion: v1
kind: Pod
metadata:
  name: app
spec:
  # The demo takes workers away, so the pod stays off them.
  nodeSelector:
    node-role.kubernetes.io/control-plane: ""
  tolerations:
    - key: node-role.kubernetes.io/control-plane
      operator: Exists
  terminationGracePeriodSeconds: 1
  containers:
    - name: app
      image: ecvolume-workload:dev
      command: [sleep, infinity]
      workingDir: /data
      volumeMounts:
        - name: data
          mountPath: /data
  volumes:
    - name: data
      persistentVolumeClaim:
        claimName: data

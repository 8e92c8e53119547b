# A sound cluster for doctor. Whatever has SECRET in it must stay out of a bundle.
{apiVersion: v1, kind: Namespace, metadata: {name: clinic}}
---
{apiVersion: v1, kind: Namespace, metadata: {name: clinic-system}}
---
apiVersion: v1
kind: Node
metadata:
  name: a
  labels: {kubernetes.io/os: linux, kubernetes.io/hostname: a}
  annotations: {k3s.io/node-args: '["--token","SECRET-node"]'}
status:
  conditions: [{type: Ready, status: "True"}]
  nodeInfo: {kernelVersion: 6.1.0}
  addresses: [{type: InternalIP, address: 127.0.0.1}]
  daemonEndpoints: {kubeletEndpoint: {Port: KUBELET_PORT}}
---
{apiVersion: v1, kind: Node, metadata: {name: windows, labels: {kubernetes.io/os: windows}}}
---
{apiVersion: storage.k8s.io/v1, kind: CSINode, metadata: {name: a}, spec: {drivers: [{name: ecvolume.io, nodeID: a}]}}
---
{apiVersion: storage.k8s.io/v1, kind: CSIDriver, metadata: {name: ecvolume.io}, spec: {}}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: clinic-disks}
provisioner: example.com/disks
volumeBindingMode: WaitForFirstConsumer
parameters: {restuserkey: SECRET-parameter, k: SECRET-short-name}
mountOptions: ["user=me,password=SECRET-mount 'option'"]
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: clinic}
provisioner: ecvolume.io
parameters: {"n": "2", k: "1", maxShardsPerDomain: "2", storageClassName: clinic-disks, podAnnotations: "{a: SECRET-our-parameter}"}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  namespace: clinic-system
  name: operator
  labels: &labels {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: operator}
  annotations: {kubectl.kubernetes.io/last-applied-configuration: SECRET-applied}
spec:
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels, annotations: {example.com/note: SECRET-template}}
    spec:
      containers: [{name: operator, image: ecvolume, env: [{name: API_TOKEN, value: SECRET-env}, {name: X, value: SECRET-plain-env}]}]
status: {replicas: 1, readyReplicas: 1, availableReplicas: 1}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  namespace: clinic-system
  name: controller
  labels: &labels {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: csi-controller}
spec:
  selector: {matchLabels: *labels}
  template: {metadata: {labels: *labels}, spec: {containers: [{name: controller, image: ecvolume}]}}
status: {replicas: 1, readyReplicas: 1, availableReplicas: 1}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  namespace: clinic-system
  name: plugin
  labels: &labels {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: csi-node}
spec:
  selector: {matchLabels: *labels}
  template: {metadata: {labels: *labels}, spec: {nodeSelector: {kubernetes.io/os: linux}, containers: [{name: node, image: ecvolume}]}}
---
apiVersion: v1
kind: Pod
metadata:
  namespace: clinic-system
  name: plugin
  labels: {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: csi-node}
spec:
  nodeName: a
  containers: [{name: node, image: ecvolume, volumeMounts: [{name: kubelet, mountPath: /var/lib/kubelet}]}]
  volumes: [{name: kubelet, hostPath: {path: /var/lib/kubelet}}]
status:
  conditions: [{type: ContainersReady, status: "True"}]
  containerStatuses: [{name: node, ready: true, state: {running: {}}}]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  namespace: clinic-system
  name: engines
  labels: &labels {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: engines}
spec:
  selector: {matchLabels: *labels}
  template: {metadata: {labels: *labels}, spec: {containers: [{name: keeper, image: ecvolume}]}}
---
apiVersion: v1
kind: Pod
metadata:
  namespace: clinic-system
  name: engines
  labels: {app.kubernetes.io/name: ecvolume, app.kubernetes.io/component: engines}
spec:
  nodeName: a
  containers: [{name: keeper, image: ecvolume}]
status:
  conditions: [{type: ContainersReady, status: "True"}]
---
apiVersion: ecvolume.io/v1alpha1
kind: ECVolume
metadata: {namespace: clinic, name: data, annotations: {ecvolume.io/scrub: now}}
spec: {"n": 2, k: 1, capacity: 1Gi, storageClassName: clinic-disks, podAnnotations: {example.com/note: SECRET-spec}}
status:
  volumeID: id
  conditions: [{type: Ready, status: "True", reason: Ready, message: Yes it is., lastTransitionTime: "2026-01-01T00:00:00Z"}]
---
apiVersion: v1
kind: Pod
metadata:
  namespace: clinic
  name: data-shard-0-1
  labels: {app.kubernetes.io/managed-by: ecvolume, app.kubernetes.io/component: shard}
spec:
  nodeName: a
  initContainers: [{name: injected, image: agent, command: [login, SECRET-init]}]
  containers:
    - name: shard
      image: ecvolume
      args: [--dir=/data/shard]
      env: [{name: API_TOKEN, value: SECRET-env}]
      readinessProbe: {httpGet: {port: 1, httpHeaders: [{name: Authorization, value: SECRET-header}]}}
    - {name: agent, image: agent, args: [SECRET-argument]}
  volumes: [{name: inline, csi: {driver: example.com, volumeAttributes: {a: SECRET-inline}}}]
status:
  podIP: SHARD_IP
  conditions: [{type: ContainersReady, status: "True"}]
  containerStatuses:
    - {name: shard, ready: true, state: {running: {}}, lastState: {terminated: {exitCode: 1}}}
    - {name: agent, ready: true, state: {running: {}}, lastState: {terminated: {exitCode: 1, message: SECRET-last-words}}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  namespace: clinic
  name: data-shard-0-1
  labels: {app.kubernetes.io/managed-by: ecvolume, app.kubernetes.io/component: shard}
spec: {storageClassName: clinic-disks, volumeName: clinic-disk, accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: v1
kind: PersistentVolume
metadata: {name: clinic-disk}
spec:
  capacity: {storage: 1Gi}
  accessModes: [ReadWriteOnce]
  mountOptions: [SECRET-flag]
  csi: {driver: example.com, volumeHandle: SECRET-handle, volumeAttributes: {a: SECRET-attribute}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {namespace: clinic, name: mounted}
spec: {storageClassName: clinic, accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: v1
kind: Pod
metadata: {namespace: clinic, name: application, labels: {a: SECRET-application}}
spec:
  containers: [{name: main, image: none}]
  volumes: [{name: v, persistentVolumeClaim: {claimName: mounted}}]
---
{apiVersion: v1, kind: Secret, metadata: {namespace: clinic, name: data-client-tls, labels: {app.kubernetes.io/managed-by: ecvolume}}, stringData: {tls.key: SECRET-key}}

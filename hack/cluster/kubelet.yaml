apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication:
  x509:
    clientCAFile: /run/config/ca.crt
registerWithTaints: [@TAINTS@]
nodeLeaseDurationSeconds: 16
featureGates:
  CSIVolumeHealth: true
cgroupDriver: cgroupfs
cgroupRoot: "@CGROUP@"
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
# There is no DNS server, but without an address every pod gets a warning.
clusterDNS: [10.96.0.10]
resolvConf: ""
makeIPTablesUtilChains: false
volumePluginDir: /var/lib/kubelet/flex-volumes
# The disk is the host's: how full it is says nothing about this node.
imageGCHighThresholdPercent: 100
localStorageCapacityIsolation: false
evictionHard:
  memory.available: 1Mi

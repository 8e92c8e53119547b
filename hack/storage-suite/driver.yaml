# What the driver claims it can do. The suite picks its specs by this, so a new capability goes here.
StorageClass:
  FromFile: CLASS
SnapshotClass:
  FromName: true
DriverInfo:
  Name: ecvolume.io
  SupportedSizeRange: {Min: 1Gi}
  SupportedFsType: {"": {}, ext4: {}, xfs: {}}
  SupportedMountOption: {noatime: {}}
  Capabilities:
    persistence: true
    block: true
    exec: true
    fsGroup: true
    multipods: true
    readWriteOncePod: true
    controllerExpansion: true
    nodeExpansion: true
    offlineExpansion: true
    onlineExpansion: true
    snapshotDataSource: true
    pvcDataSource: true

# The image of the operator, the CSI driver and the shards.
image: ecvolume:dev

# For the operator and the CSI driver, as a list of {name: SECRET}. Each ECVolume names its own for its shards.
imagePullSecrets: []

# Where the operator and the CSI controller run. The CSI node plugin runs on every node.
affinity: {}
tolerations: []

# More flags for the operator, such as --max-concurrent-repairs=2.
operatorArgs: []

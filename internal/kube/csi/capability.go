package csi

import (
	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func missing(field string) error {
	return status.Errorf(codes.InvalidArgument, "the request has no %s", field)
}

// checkCapabilities refuses the ways of access that a volume with one writer cannot offer.
func checkCapabilities(capabilities ...*spec.VolumeCapability) error {
	if len(capabilities) == 0 {
		return missing("volume capability")
	}
	for _, capability := range capabilities {
		if capability.GetBlock() == nil && capability.GetMount() == nil {
			return missing("access type")
		}
		switch mode := capability.GetAccessMode().GetMode(); mode {
		case spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER,
			spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER,
			spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER:
		default:
			return status.Errorf(codes.InvalidArgument,
				"a volume is attached to one node at a time: use ReadWriteOnce or ReadWriteOncePod, not %s", mode)
		}
		if fsType := capability.GetMount().GetFsType(); fsType != "" && fsType != ext4 && fsType != xfs {
			return status.Errorf(codes.InvalidArgument, "file system %q is not supported: use ext4 or xfs", fsType)
		}
	}
	return nil
}

package ecvolume

import (
	"sync"

	"k8s.io/apimachinery/pkg/types"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// shares knows how much each file system owes to the shards on it, over all volumes. A class such as local-path gives
// many PVCs one file system, and each shard sees all its free space. The zero value knows of no shard.
type shares struct {
	mu       sync.Mutex
	byVolume map[types.NamespacedName][]share
	owed     map[fileSystem]int64
}

// A file system's id is unique only on its node.
type fileSystem struct{ node, id string }

// share is what one shard may still write.
type share struct {
	on    fileSystem
	bytes int64
}

// sharesOf reads a status, so that an operator that has just started knows of volumes that it has not surveyed.
func sharesOf(spec *v1alpha1.ECVolumeSpec, status *v1alpha1.ECVolumeStatus) []share {
	if status.Capacity == nil {
		return nil
	}
	most := volume.ShardBytes(status.Capacity.Value(), int(spec.K), int(spec.SparePercent))
	found := make([]share, len(status.Shards))
	for i, shard := range status.Shards {
		if shard.Node != "" && shard.FileSystem != "" {
			found[i] = share{fileSystem{shard.Node, shard.FileSystem}, most - min(max(shard.UsedBytes, 0), most)}
		}
	}
	return found
}

// set replaces a volume's shares, which are by index.
func (s *shares) set(volume types.NamespacedName, latest []share) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byVolume == nil {
		s.byVolume, s.owed = map[types.NamespacedName][]share{}, map[fileSystem]int64{}
	}
	for _, share := range latest {
		s.owed[share.on] += share.bytes
	}
	for _, share := range s.byVolume[volume] {
		if s.owed[share.on] -= share.bytes; s.owed[share.on] == 0 {
			delete(s.owed, share.on)
		}
	}
	if s.byVolume[volume] = latest; latest == nil {
		delete(s.byVolume, volume)
	}
}

// owedToOthers returns what a disk's file system owes to all but that disk's own shard.
func (s *shares) owedToOthers(volume types.NamespacedName, disk *decide.Disk) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	on := fileSystem{disk.Node.Name, decide.FileSystemName(disk.Health.FileSystem)}
	owed := s.owed[on]
	if own := s.byVolume[volume]; disk.Index < len(own) && own[disk.Index].on == on {
		owed -= own[disk.Index].bytes
	}
	return owed
}

package cli

import (
	"context"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// contents is what a verb reads: the volume as it is, or a snapshot.
type contents interface {
	Read(ctx context.Context, p []byte, offset int64) error
	ReadSalvage(ctx context.Context, p []byte, offset int64) ([]volume.Range, error)
	Allocated(ctx context.Context, offset, length int64) ([]volume.Range, error)
}

type present struct{ *volume.Volume }

func (p present) Allocated(_ context.Context, offset, length int64) ([]volume.Range, error) {
	return p.Volume.Allocated(offset, length), nil
}

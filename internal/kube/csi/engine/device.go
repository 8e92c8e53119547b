package engine

import (
	"context"
	"errors"
	"os"

	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
)

// OpenDevice opens the engine's disk for reading. While the result is open, Device can name no other disk.
func (s Status) OpenDevice(ctx context.Context) (*os.File, error) {
	if s.Inode != 0 {
		return blockdev.Open(s.Device, s.Inode)
	}
	// An engine of the first release gives only a label, which another volume's pod can put on its own device. But an
	// engine keeps its device until it is stopping, so if it still serves now that the device is open, this is the one.
	device, err := blockdev.OpenLabelled(s.Device, s.Label)
	if err != nil {
		return nil, err
	}
	now, err := s.socket.Status(ctx)
	if err == nil && (now.Stopping || now.Device != s.Device) {
		err = errors.New("the volume's engine is giving up its disk")
	}
	if err != nil {
		_ = device.Close()
		return nil, err
	}
	return device, nil
}

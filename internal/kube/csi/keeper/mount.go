// Package keeper holds the disks of a node's volumes, and runs one engine process after another for each.
//
//	node     takes turns with other keepers at running them, and follows the operator's orders
//	mount    one disk and its engines
//	holder   has a copy of each disk's files, so that they outlast any one pod
//	gateway  passes requests from the network on to the engines
package keeper

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

const (
	// maxStrikes is how many engines in a row may end without having resumed, or crash within shortLife.
	maxStrikes = 10
	shortLife  = 10 * time.Second
	// strikePause is the wait before the next engine, for each strike.
	strikePause = 100 * time.Millisecond
)

var errNeverReady = errors.New("it was stopped before it had a disk")

// A mount runs the engines of one disk.
type mount struct {
	engine.Settings
	// private is where they listen. It gets the name that the node plugin knows once the disk is attached.
	private engine.Socket
	log     logr.Logger
}

// run returns when the disk has failed, or when stop has ended and the disk has been let go. The end of life kills the engine.
// It calls attached for a new disk, before anybody can use that. The caller closes the disk.
func (m *mount) run(life, stop context.Context, disk *blockdev.Disk, attached func() error) error {
	listener, err := listen(m.private)
	if err != nil {
		return err
	}
	defer func() { _, _, _ = listener.Close(), os.Remove(string(m.private)), os.Remove(string(m.Socket)) }()

	life, end := context.WithCancelCause(life)
	attended := make(chan struct{})
	go func() {
		defer close(attended)
		end(m.attend(life, stop, disk, attached))
	}()
	err = m.runEngines(life, disk, listener)
	end(nil)
	if <-attended; errors.Is(err, errNeverReady) {
		return nil
	}
	return err
}

// attend offers the disk, and lets go of it once stop ends. It returns when the engines are to be given up.
func (m *mount) attend(life, stop context.Context, disk *blockdev.Disk, attached func() error) error {
	if disk.Path() == "" {
		if err := attach(life, stop, disk); err != nil {
			return err
		}
		if err := attached(); err != nil {
			return err
		}
	}
	m.log.Info("Serving the volume", "device", disk.Path())
	_ = os.Remove(string(m.Socket))
	if err := os.Link(string(m.private), string(m.Socket)); err != nil {
		return err
	}
	if !disk.Stopping() {
		select {
		case <-stop.Done():
		case <-life.Done():
			return nil
		}
	}
	disk.Release()
	if pause.For(life, engine.StopPatience) != nil {
		return nil
	}
	return fmt.Errorf("its engine did not stop within %v", engine.StopPatience)
}

func attach(life, stop context.Context, disk *blockdev.Disk) error {
	attached := make(chan error, 1)
	go func() {
		_, err := disk.Attach()
		attached <- err
	}()
	select {
	case err := <-attached:
		return err
	case <-stop.Done():
	case <-life.Done():
	}
	return errNeverReady
}

func (m *mount) runEngines(life context.Context, disk *blockdev.Disk, listener *os.File) error {
	// An engine dies with the thread that started it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for strikes := 0; ; {
		began, resumptions := time.Now(), disk.Resumptions()
		killed, err := m.runEngine(life, engine.InheritedFiles(disk.Files, listener))
		switch {
		case disk.Failure() != nil:
			return disk.Failure()
		case err == nil:
			return nil
		case life.Err() != nil:
			return context.Cause(life)
		case disk.Resumptions() > resumptions && (killed || time.Since(began) >= shortLife):
			strikes = 0
		case strikes+1 == maxStrikes:
			return fmt.Errorf("%d engines in a row have failed, the last with %w", maxStrikes, err)
		default:
			strikes++
		}
		m.log.Info("The engine has died, and I/O waits for the next", "reason", err.Error())
		_ = pause.For(life, time.Duration(strikes)*strikePause)
	}
}

func (m *mount) runEngine(life context.Context, files []*os.File) (killed bool, _ error) {
	process := exec.CommandContext(life, "/proc/self/exe", m.Args()...)
	process.Args[0], process.Stderr, process.ExtraFiles = os.Args[0], os.Stderr, files
	// Without any keeper the disk fails, which it cannot while an engine has the connection.
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	err := process.Run()
	return process.ProcessState != nil && !process.ProcessState.Exited(), err
}

// listen makes a socket that outlives the engines, so that a caller waits for the next one.
func listen(socket engine.Socket) (*os.File, error) {
	_ = os.Remove(string(socket))
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: string(socket)})
	if err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }()
	if err := os.Chmod(string(socket), 0o600); err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	return listener.File()
}

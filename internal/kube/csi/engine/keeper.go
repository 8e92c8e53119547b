package engine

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

	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
)

const (
	// keptFlag makes the command the engine, with the keeper's files after the standard three.
	keptFlag = "kept"
	// maxStrikes is how many engines in a row may end without having resumed, or crash within shortLife.
	maxStrikes = 10
	shortLife  = 10 * time.Second
	// strikePause is the wait before the next engine, for each strike.
	strikePause = 100 * time.Millisecond
	// stopPatience also covers engines that are killed while they stop. It fits in the pod's termination grace period.
	stopPatience = releasePatience + flushPatience + 2*time.Second
)

// A keeper holds a volume's disk and socket, and runs one engine after another for them.
type keeper struct {
	socket Socket
	log    logr.Logger

	disk     *blockdev.Disk
	listener *os.File
}

func keptFiles() (_ blockdev.Files, listener *os.File) {
	return blockdev.Files{Connection: os.NewFile(3, "/dev/fuse"), Memory: os.NewFile(4, "memory")}, os.NewFile(5, "socket")
}

// run keeps the disk until it has failed, or until stop has ended and it has been let go.
func (k *keeper) run(stop context.Context) (err error) {
	// The socket is the pod's sign of being ready, so it gets its name last.
	_ = os.Remove(string(k.socket))
	unready := string(k.socket) + ".new"
	if k.listener, err = listen(unready); err != nil {
		return err
	}
	defer func() { _ = errors.Join(k.listener.Close(), os.Remove(unready), os.Remove(string(k.socket))) }()
	if k.disk, err = blockdev.NewDisk(k.socket.label()); err != nil {
		return err
	}
	defer k.disk.Close()

	life, end := context.WithCancelCause(context.WithoutCancel(stop))
	defer end(nil)
	go func() { end(k.hold(life, stop, unready)) }()
	if err := k.runEngines(life); !errors.Is(err, errNeverReady) {
		return err
	}
	return nil
}

var errNeverReady = errors.New("stopped before the disk was ready")

// hold attaches the disk, and lets go of it once stop ends. It returns when the engines are to be given up.
func (k *keeper) hold(life, stop context.Context, unready string) error {
	attached := make(chan error, 1)
	go func() {
		path, err := k.disk.Attach()
		if err == nil {
			k.log.Info("Serving the volume", "device", path)
		}
		attached <- err
	}()
	select {
	case <-stop.Done():
		return errNeverReady
	case err := <-attached:
		if err != nil {
			return err
		}
	}
	err := os.Rename(unready, string(k.socket))
	if err == nil {
		select {
		case <-stop.Done():
		case <-life.Done():
		}
	}
	if err := errors.Join(err, k.disk.Release()); err != nil {
		return err
	}
	select {
	case <-time.After(stopPatience):
	case <-life.Done():
	}
	return fmt.Errorf("the engine did not stop within %v", stopPatience)
}

func (k *keeper) runEngines(life context.Context) error {
	// An engine dies with the thread that started it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for strikes := 0; ; {
		began, resumptions := time.Now(), k.disk.Resumptions()
		killed, err := k.runEngine(life)
		switch {
		case k.disk.Failure() != nil:
			return k.disk.Failure()
		case err == nil:
			return nil
		case life.Err() != nil:
			return context.Cause(life)
		case k.disk.Resumptions() > resumptions && (killed || time.Since(began) >= shortLife):
			strikes = 0
		case strikes+1 == maxStrikes:
			return fmt.Errorf("%d engines in a row have failed, the last with %w", maxStrikes, err)
		default:
			strikes++
		}
		k.log.Info("The engine has died, and I/O waits for the next", "reason", err.Error())
		time.Sleep(time.Duration(strikes) * strikePause)
	}
}

func (k *keeper) runEngine(life context.Context) (killed bool, _ error) {
	engine := exec.CommandContext(life, "/proc/self/exe")
	engine.Args = append(append([]string{}, os.Args...), "--"+keptFlag)
	engine.Stdout, engine.Stderr = os.Stdout, os.Stderr
	engine.ExtraFiles = []*os.File{k.disk.Connection, k.disk.Memory, k.listener}
	// Without a keeper the disk fails, which it cannot while an engine has the connection.
	engine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	err := engine.Run()
	return engine.ProcessState != nil && !engine.ProcessState.Exited(), err
}

// listen makes a socket that outlives the engines, so a caller waits for the next one.
func listen(path string) (*os.File, error) {
	// An earlier ECVolume of this name may have left a dead socket of this generation.
	_ = os.Remove(path)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }()
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	return listener.File()
}

package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// An engine has the node plugin, which has the mounts, hold its disk still. Each thaws the file system if the other dies:
//
//	engine  the name of its socket
//	plugin  Freezing, with the file system's root; only if there is one
//	plugin  Still
//	engine  closes its side, after the snapshot or by dying
//	plugin  Released, or at any point Refused
//
// A process's sockets close only after its last system call has returned, so neither thaws before the other has frozen.

// A Word begins each of the node plugin's messages. The reason follows Refused.
type Word byte

// The node plugin's words.
const (
	Freezing Word = 'F'
	Still    Word = 'S'
	Released Word = 'R'
	Refused  Word = 'E'
)

const (
	// stillLimit is how long a snapshot may take once the disk is still. The node plugin allows it more.
	stillLimit = 10 * time.Second
	// MaxStill is when the node plugin thaws a file system whatever its engine does.
	MaxStill = stillLimit + 5*time.Second
	// MaxMessage bounds what either side says at once.
	MaxMessage = 1 << 10
)

// FreezerAddress is where the node plugin listens for the engines in a directory.
func FreezerAddress(dir string) *net.UnixAddr {
	return &net.UnixAddr{Net: "unixpacket", Name: filepath.Join(dir, "freezer")}
}

// whileStill calls use while the disk is still, and ends its context before it is no more.
func (s Socket) whileStill(ctx context.Context, use func(context.Context) error) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	plugin, err := net.DialUnix("unixpacket", nil, FreezerAddress(filepath.Dir(string(s))))
	if err != nil {
		return fmt.Errorf("the node plugin, which freezes the file system, does not answer: %w", err)
	}
	defer func() { _ = plugin.Close() }()
	if _, err := plugin.Write([]byte(filepath.Base(string(s)))); err != nil {
		return err
	}
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	context.AfterFunc(ctx, func() { _ = plugin.CloseWrite() })

	still, watched := make(chan struct{}), make(chan error, 1)
	go func() { watched <- watchFreezer(plugin, still, end) }()
	select {
	case <-still:
	case err := <-watched:
		return cmp.Or(err, context.Cause(ctx))
	}
	late := fmt.Errorf("the shards did not take the snapshot within %v", stillLimit)
	defer time.AfterFunc(stillLimit, func() {
		end(late)
		// For a plugin that hangs.
		_ = plugin.SetReadDeadline(time.Now().Add(MaxStill))
	}).Stop()
	err = use(ctx)
	end(nil)
	_ = plugin.SetReadDeadline(time.Now().Add(MaxStill))
	if thawErr := <-watched; err != nil {
		return cmp.Or(thawErr, err)
	}
	return nil
}

// watchFreezer listens to the node plugin to its end, and thaws what that leaves frozen.
func watchFreezer(plugin *net.UnixConn, still chan<- struct{}, end context.CancelCauseFunc) error {
	var root *os.File
	for {
		word, text, file := receive(plugin)
		switch word {
		case Freezing:
			root = file
			defer func() { _ = file.Close() }()
		case Still:
			close(still)
		case Released:
			end(errors.New("the file system was thawed before the snapshot was taken"))
			return nil
		case Refused:
			err := fmt.Errorf("the node plugin says: %s", text)
			end(err)
			return err
		default:
			err := errors.New("the node plugin ended while it held the disk still")
			if end(err); root != nil {
				err = errors.Join(err, thawInChild(root))
			}
			return err
		}
	}
}

// receive gives the zero Word once the plugin is gone.
func receive(plugin *net.UnixConn) (word Word, text string, file *os.File) {
	message, rights := make([]byte, MaxMessage), make([]byte, syscall.CmsgSpace(4))
	n, rightsLength, _, _, err := plugin.ReadMsgUnix(message, rights)
	if err != nil || n == 0 {
		return 0, "", nil
	}
	if controls, _ := syscall.ParseSocketControlMessage(rights[:rightsLength]); len(controls) == 1 {
		if descriptors, _ := syscall.ParseUnixRights(&controls[0]); len(descriptors) == 1 {
			file = os.NewFile(uintptr(descriptors[0]), "root")
		}
	}
	return Word(message[0]), string(message[1:n]), file
}

// thawInChild has another process do it: thawing writes to the disk, and this one must never wait for that.
func thawInChild(root *os.File) error {
	child := exec.CommandContext(context.Background(), "fsfreeze", "--unfreeze", "/proc/self/fd/3")
	child.ExtraFiles = []*os.File{root}
	if output, err := child.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}

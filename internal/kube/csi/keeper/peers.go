package keeper

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
)

// Holders of any release ask each other one question on a connection, and get one byte back:
//
//	a disk's name   with its two files, if the other has it
//	yieldWord       with nothing; a keeper that runs the engines then gives them up
const (
	peerNetwork  = "unixpacket"
	yieldWord    = "/yield"
	maxQuestion  = 256
	peerPatience = 3 * time.Second
)

func (h *holder) answer(listener *net.UnixListener) {
	for {
		peer, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(syncInterval)
			continue
		}
		go h.answerPeer(peer)
	}
}

func (h *holder) answerPeer(peer *net.UnixConn) {
	defer func() { _ = peer.Close() }()
	_ = peer.SetDeadline(time.Now().Add(peerPatience))
	question := make([]byte, maxQuestion)
	n, err := peer.Read(question)
	if err != nil {
		return
	}
	if string(question[:n]) == yieldWord {
		select {
		case h.yields <- struct{}{}:
		default:
		}
	}
	// With mu held the disk is not closed under its numbers.
	h.mu.Lock()
	defer h.mu.Unlock()
	var rights []byte
	if disk := h.disks[string(question[:n])]; disk != nil {
		rights = unix.UnixRights(int(disk.Connection.Fd()), int(disk.Memory.Fd()))
	}
	_, _, _ = peer.WriteMsgUnix([]byte{0}, rights, nil)
}

func (h *holder) peers() (sockets []string, _ error) {
	sockets, err := filepath.Glob(filepath.Join(h.dir, holdersDir, "*"))
	return slices.DeleteFunc(sockets, func(socket string) bool { return socket == h.socket }), err
}

// askPeers returns the first files that it is given. Without any, an error means that some holder may have them.
func (h *holder) askPeers(question string) (_ *blockdev.Files, silence error) {
	peers, silence := h.peers()
	for _, socket := range peers {
		switch files, err := askPeer(socket, question); {
		case files != nil:
			return files, nil
		case errors.Is(err, syscall.ECONNREFUSED):
			_ = os.Remove(socket)
		case err != nil && !errors.Is(err, os.ErrNotExist):
			silence = fmt.Errorf("another pod's holder does not answer: %w", err)
		}
	}
	return nil, silence
}

func askPeer(socket, question string) (*blockdev.Files, error) {
	peer, err := net.DialUnix(peerNetwork, nil, &net.UnixAddr{Net: peerNetwork, Name: socket})
	if err != nil {
		return nil, err
	}
	defer func() { _ = peer.Close() }()
	_ = peer.SetDeadline(time.Now().Add(peerPatience))
	if _, err := peer.Write([]byte(question)); err != nil {
		return nil, err
	}
	const fileCount, fileBytes = 2, 4
	rights := make([]byte, unix.CmsgSpace(fileCount*fileBytes))
	_, length, flags, _, err := peer.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil || length == 0 && flags&unix.MSG_CTRUNC == 0 {
		return nil, err
	}
	var numbers []int
	if controls, _ := unix.ParseSocketControlMessage(rights[:length]); len(controls) == 1 {
		numbers, _ = unix.ParseUnixRights(&controls[0])
	}
	if len(numbers) != fileCount {
		for _, number := range numbers {
			_ = unix.Close(number)
		}
		return nil, errors.New("a disk's files did not all arrive")
	}
	return &blockdev.Files{Connection: os.NewFile(uintptr(numbers[0]), "/dev/fuse"), Memory: os.NewFile(uintptr(numbers[1]), "memory")}, nil
}

// tryLock takes a lock that a process's death releases too.
func tryLock(path string) (unlock func(), _ error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return func() { _ = file.Close() }, nil
}

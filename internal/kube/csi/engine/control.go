package engine

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// SocketDir is where engines listen, on the node and in the pods that share it.
const SocketDir = "/run/ecvolume"

const (
	statusPath    = "/status"
	holdsDataPath = "/holds-data"
	socketSuffix  = ".sock"
)

// Status is what an engine tells the node plugin. An engine of an older release may be answering.
type Status struct {
	// Device and Inode are the arguments of blockdev.Open. The first release gives and reads Label in place of Inode.
	Device   string `json:"device"`
	Inode    uint64 `json:"inode,omitempty"`
	Label    string `json:"label"`
	Capacity int64  `json:"capacity"`
	// Blank is the engine's word that no file system was ever completed and nothing was stored raw.
	Blank    bool `json:"blank"`
	Stopping bool `json:"stopping"`
	// WriteShards of the Shards take writes.
	WriteShards int `json:"writeShards"`
	Shards      int `json:"shards"`
	// Waiting says in words what I/O waits for, if it does. An older engine leaves WaitingFor empty.
	Waiting    string            `json:"waiting"`
	WaitingFor volume.WaitReason `json:"waitingFor,omitempty"`
	// TrimInterval is how often the node plugin is to trim the file system. Zero is never.
	TrimInterval time.Duration `json:"trimInterval,omitempty"`

	// socket is where this was heard.
	socket Socket
}

// Socket is the path at which one engine listens once its disk is ready.
type Socket string

// VolumeKey is what the names of a volume's sockets begin with.
func VolumeKey(handle string) string {
	sum := sha256.Sum256([]byte(handle))
	return fmt.Sprintf("%x", sum[:16])
}

// VolumeKey is that of the socket's volume.
func (s Socket) VolumeKey() string {
	key, _, _ := strings.Cut(s.Label(), "-")
	return key
}

// SocketOf is the socket of a volume's engine of this generation.
func SocketOf(dir, handle string, generation uint32) Socket {
	return Socket(filepath.Join(dir, fmt.Sprint(VolumeKey(handle), "-", generation, socketSuffix)))
}

// Sockets returns those of all the engines in a directory, and what dead ones have left.
func Sockets(dir string) []Socket {
	entries, _ := os.ReadDir(dir) // without the directory there is no engine
	var sockets []Socket
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), socketSuffix) {
			sockets = append(sockets, Socket(filepath.Join(dir, entry.Name())))
		}
	}
	return sockets
}

func socketsOf(dir, handle string) []Socket {
	return slices.DeleteFunc(Sockets(dir), func(s Socket) bool { return s.VolumeKey() != VolumeKey(handle) })
}

// Find returns the status of the volume's engine on this node, whatever its generation.
func Find(ctx context.Context, dir, handle string) (Status, error) {
	err := errors.New("the volume has no engine on this node")
	for _, socket := range socketsOf(dir, handle) {
		var status Status
		if status, err = socket.Status(ctx); err == nil {
			return status, nil
		}
	}
	return Status{}, err
}

// RemoveDeadSockets removes what killed engines of the volume left behind.
func RemoveDeadSockets(ctx context.Context, dir, handle string) {
	for _, socket := range socketsOf(dir, handle) {
		if _, err := socket.Status(ctx); errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(string(socket))
		}
	}
}

// Label is that of the engine's disk.
func (s Socket) Label() string { return strings.TrimSuffix(filepath.Base(string(s)), socketSuffix) }

// Status asks the engine how it is.
func (s Socket) Status(ctx context.Context) (Status, error) {
	status := Status{socket: s}
	body, err := s.call(ctx, http.MethodGet, statusPath)
	if err == nil {
		err = json.Unmarshal(body, &status)
	}
	return status, err
}

// MarkHoldsData durably ends the volume's time as a blank one.
func (s Socket) MarkHoldsData(ctx context.Context) error {
	_, err := s.call(ctx, http.MethodPut, holdsDataPath)
	return err
}

// Transport sends any request to the engine.
func (s Socket) Transport() http.RoundTripper {
	return &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", string(s))
		},
	}
}

func (s Socket) call(ctx context.Context, method, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://engine"+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := s.Transport().RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("the volume's engine does not answer: %w", err)
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("the volume's engine says: %s", strings.TrimSpace(string(body)))
	}
	return body, err
}

// Package testbed runs real shard stores, services and clients in one process, over disks and a network
// that fail on demand. Under testing/synctest its delays cost no time.
package testbed

import (
	"context"
	"errors"
	"path"
	"sync"
	"sync/atomic"

	"github.com/go-logr/logr"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

var errRefused = status.Error(codes.Unavailable, "connection refused")

// A Machine is a disk with a shard's process on it.
type Machine struct {
	Address string
	Disk    *faultfs.Disk
	// BackgroundReads counts the reads that would give way to the volume's user.
	BackgroundReads atomic.Int64

	mu      sync.Mutex
	process *process // nil while stopped
}

type process struct {
	machine *Machine
	dir     vfs.Dir
	methods map[string]func(context.Context, []byte) (proto.Message, error)
}

// RegisterService makes a process a grpc.ServiceRegistrar.
func (p *process) RegisterService(description *grpc.ServiceDesc, service any) {
	for _, method := range description.Methods {
		p.methods[method.MethodName] = func(ctx context.Context, request []byte) (proto.Message, error) {
			response, err := method.Handler(service, ctx, func(into any) error { return p.decode(request, into.(proto.Message)) }, nil)
			if err != nil {
				return nil, err
			}
			return response.(proto.Message), nil
		}
	}
}

func (p *process) decode(request []byte, into proto.Message) error {
	err := proto.Unmarshal(request, into)
	if read, ok := into.(interface{ GetBackground() bool }); ok && read.GetBackground() {
		p.machine.BackgroundReads.Add(1)
	}
	return err
}

func (p *process) alive() bool {
	_, err := p.dir.Size("")
	return !errors.Is(err, faultfs.ErrStopped)
}

// Start starts the shard, in place of any that is running. It fails if the power goes meanwhile.
func (m *Machine) Start() error {
	m.Kill()
	p := &process{machine: m, dir: m.Disk.Mount(), methods: map[string]func(context.Context, []byte) (proto.Message, error){}}
	store, err := shardserver.OpenDir(p.dir, logr.Discard())
	if err != nil {
		return err
	}
	shardserver.Register(p, store)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.process = p
	return nil
}

// Kill stops the shard. What it had not synced stays in the kernel's cache.
func (m *Machine) Kill() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.process = nil
	m.Disk.Mount()
}

// Running reports whether the shard is up.
func (m *Machine) Running() bool { return m.running() != nil }

func (m *Machine) running() *process {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process == nil || !m.process.alive() {
		return nil
	}
	return m.process
}

func (m *Machine) serve(method string, request []byte) ([]byte, error) {
	p := m.running()
	if p == nil {
		return nil, errRefused
	}
	response, err := p.methods[path.Base(method)](context.Background(), request)
	if !p.alive() {
		return nil, errRefused
	}
	if err != nil {
		return nil, err
	}
	return marshal(response)
}

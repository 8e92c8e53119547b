package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A Fate is what happens to one request.
type Fate struct {
	// There and Back are the delays each way. A request arrives even if its sender has given up.
	There, Back time.Duration
	// Lost never arrives. Unanswered arrives, and its answer is lost. The sender hears nothing of either.
	Lost, Unanswered bool
	// Reset tells the sender at once that the connection broke, where it would have heard nothing.
	Reset bool
	// Diverted, if set, is the machine that answers at the address instead.
	Diverted *Machine
}

// A Route decides the fate of a client's requests. Method is the name of the call, such as "Append".
type Route func(to *Machine, method string) Fate

// A Network is the machines, by address.
type Network struct {
	seed     uint64
	mu       sync.Mutex
	machines map[string]*Machine
	inFlight sync.WaitGroup
}

// NewNetwork returns an empty network. The seed decides how its disks tear.
func NewNetwork(seed uint64) *Network { return &Network{seed: seed, machines: map[string]*Machine{}} }

// Add starts a machine with a blank disk of the given size.
func (n *Network) Add(diskSize int64) *Machine {
	n.mu.Lock()
	defer n.mu.Unlock()
	number := uint64(len(n.machines))
	m := &Machine{Address: fmt.Sprintf("m%d", number), Disk: faultfs.New(n.seed<<8+number, diskSize)}
	if err := m.Start(); err != nil {
		panic(err) // a new disk has no faults
	}
	n.machines[m.Address] = m
	return m
}

// Drain waits for the requests that are still on their way.
func (n *Network) Drain() { n.inFlight.Wait() }

// Addresses returns the address of each machine, and none for a nil one.
func Addresses(machines []*Machine) []string {
	addresses := make([]string, len(machines))
	for i, m := range machines {
		if m != nil {
			addresses[i] = m.Address
		}
	}
	return addresses
}

// Dial returns one client's connections to the machines. With no route, every request arrives at once.
func (n *Network) Dial(machines []*Machine, route Route) *shardset.Set {
	set, err := shardset.Dial(shardset.Config{Addresses: Addresses(machines), Connect: func(address string) (shardset.Conn, error) {
		n.mu.Lock()
		defer n.mu.Unlock()
		return &conn{network: n, to: n.machines[address], route: route}, nil
	}})
	if err != nil {
		panic(err) // a mistake in the test
	}
	return set
}

type conn struct {
	network *Network
	to      *Machine
	route   Route
}

var errReset = status.Error(codes.Unavailable, "connection reset")

func (c *conn) Invoke(ctx context.Context, method string, args, reply any, _ ...grpc.CallOption) error {
	if ctx.Err() != nil {
		return status.FromContextError(ctx.Err()).Err()
	}
	growStack()
	request, err := marshal(args.(proto.Message))
	if err != nil {
		return err
	}
	var fate Fate
	if c.route != nil {
		fate = c.route(c.to, path.Base(method))
	}
	to, arrival := cmp.Or(fate.Diverted, c.to), time.Now().Add(fate.There)
	if !sleep(ctx, fate.There) {
		if !fate.Lost {
			c.network.inFlight.Go(func() {
				time.Sleep(time.Until(arrival))
				_, _ = to.serve(method, request)
			})
		}
		return status.FromContextError(ctx.Err()).Err()
	}

	var response []byte
	if !fate.Lost {
		response, err = to.serve(method, request)
		defer bufpool.Put(response)
	}
	bufpool.Put(request)
	silence := fate.Lost || fate.Unanswered
	if silence && !fate.Reset {
		<-ctx.Done()
	}
	switch {
	case !sleep(ctx, fate.Back):
		return status.FromContextError(ctx.Err()).Err()
	case silence:
		return errReset
	case err != nil:
		return err
	}
	return proto.Unmarshal(response, reply.(proto.Message))
}

// sleep reports whether the context has lasted.
func sleep(ctx context.Context, delay time.Duration) bool {
	return (delay == 0 || pause.For(ctx, delay) == nil) && ctx.Err() == nil
}

func marshal(message proto.Message) ([]byte, error) {
	return proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(bufpool.Get(proto.Size(message))[:0], message)
}

// growStack grows a new goroutine's stack once, while there is little to copy. Left to double as the request goes
// deeper, stacks took an eighth of the simulation's time.
//
//go:noinline
func growStack() {
	var frame [10 << 10]byte
	use(frame[:])
}

//go:noinline
func use([]byte) {}

func (c *conn) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.ErrUnsupported
}

func (c *conn) Close() error { return nil }

package shardserver

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	statuspb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

const (
	// maxLanes is for one Conn. Further calls wait.
	maxLanes = 32
	// lanePause is how long calls go by gRPC after a lane has failed.
	lanePause = time.Second
)

// errNoLane means that a call has to go by gRPC. It may have been carried out already, which does no harm.
var errNoLane = errors.New("no lane")

// A lanePool is one client's lanes to one shard. A nil one has none.
type lanePool struct {
	address string
	creds   credentials.TransportCredentials
	// unreachable is true while gRPC fails at once, where dialing a lane would wait for a dead machine.
	unreachable func() bool
	life        context.Context
	end         context.CancelFunc
	slots       chan struct{}

	mu     sync.Mutex
	idle   []*lane // the last is the warmest
	failed time.Time
}

func newLanePool(address string, creds credentials.TransportCredentials, unreachable func() bool) *lanePool {
	p := &lanePool{address: address, creds: creds, unreachable: unreachable, slots: make(chan struct{}, maxLanes)}
	p.life, p.end = context.WithCancel(context.Background())
	return p
}

// A laneCall is a request without its field 15, and room for the reply.
type laneCall struct {
	kind           frameKind
	request, reply proto.Message
	bulk           [][]byte
	// into, once reply is set, says where the reply's bulk goes. It is nil if there is none.
	into func() [][]byte
}

// call returns what the same call over gRPC would, or errNoLane.
func (p *lanePool) call(ctx context.Context, call laneCall) error {
	if p == nil || ctx.Err() != nil {
		return errNoLane
	}
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	case <-ctx.Done():
		return errNoLane
	}
	l, err := p.take(ctx)
	if err != nil {
		return errNoLane
	}
	stopWatchingCall, stopWatchingPool := context.AfterFunc(ctx, l.close), context.AfterFunc(p.life, l.close)
	refusal, err := l.exchange(call)
	if callGoesOn, poolGoesOn := stopWatchingCall(), stopWatchingPool(); err != nil || !callGoesOn || !poolGoesOn || !p.keep(l) {
		l.close()
	}
	if err != nil {
		p.noteFailure()
		return errNoLane
	}
	return refusal.Err()
}

func (l *lane) exchange(call laneCall) (refusal *status.Status, err error) {
	if err := l.send(call.kind, call.request, call.bulk...); err != nil {
		return nil, err
	}
	answer, err := l.receive()
	switch {
	case err != nil:
		return nil, err
	case answer.kind == refusalFrame && answer.bulkSize == 0:
		var encoded statuspb.Status
		if proto.Unmarshal(answer.message, &encoded) != nil || encoded.GetCode() == 0 {
			return nil, errBadFrame
		}
		return status.FromProto(&encoded), nil
	case answer.kind != replyFrame || proto.Unmarshal(answer.message, call.reply) != nil:
		return nil, errBadFrame
	}
	var into [][]byte
	if call.into != nil {
		into = call.into()
	}
	if totalSize(into) != answer.bulkSize {
		return nil, errBadFrame
	}
	for _, part := range into {
		if _, err := io.ReadFull(l.in, part); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

func (p *lanePool) take(ctx context.Context) (*lane, error) {
	p.mu.Lock()
	if last := len(p.idle) - 1; last >= 0 {
		defer p.mu.Unlock()
		l := p.idle[last]
		p.idle = p.idle[:last]
		return l, nil
	}
	paused := time.Since(p.failed) < lanePause
	p.mu.Unlock()
	if paused || p.unreachable() {
		return nil, errNoLane
	}
	l, err := p.dial(ctx)
	if err != nil {
		p.noteFailure()
	}
	return l, err
}

func (p *lanePool) dial(ctx context.Context) (*lane, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", p.address)
	if err != nil {
		return nil, err
	}
	conn, _, err := p.creds.ClientHandshake(ctx, ServerName, raw)
	if err == nil {
		_, err = io.WriteString(conn, lanePreface)
	}
	if err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	return newLane(conn, raw), nil
}

func (p *lanePool) keep(l *lane) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return false
	}
	p.idle = append(p.idle, l)
	return true
}

// noteFailure lets the other lanes go too, since what broke one has probably broken all.
func (p *lanePool) noteFailure() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.idle {
		l.close()
	}
	p.idle, p.failed = nil, time.Now()
}

func (p *lanePool) close() {
	p.end()
	p.noteFailure()
}

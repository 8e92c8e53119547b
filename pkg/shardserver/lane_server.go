package shardserver

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// maxServedLanes is for all clients together. A further lane is closed, and its client uses gRPC.
const maxServedLanes = 8 * maxLanes

// A laneServer is the gRPC server's credentials. After their handshake it keeps the lanes for itself.
type laneServer struct {
	credentials.TransportCredentials
	service *service
	life    context.Context
	end     context.CancelFunc
	slots   chan struct{}
	serving sync.WaitGroup
}

func newLaneServer(store *Store, creds credentials.TransportCredentials) *laneServer {
	s := &laneServer{TransportCredentials: creds, service: &service{store: store}, slots: make(chan struct{}, maxServedLanes)}
	s.life, s.end = context.WithCancel(context.Background())
	return s
}

func (s *laneServer) Clone() credentials.TransportCredentials { return s }

func (s *laneServer) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	// gRPC's Stop waits for handshakes, and a client may never speak.
	defer context.AfterFunc(s.life, func() { _ = raw.Close() })()
	conn, info, err := s.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	preface := make([]byte, len(lanePreface))
	if _, err := io.ReadFull(conn, preface); err != nil {
		return nil, nil, err
	}
	if string(preface) != lanePreface {
		return rewound{conn, io.MultiReader(bytes.NewReader(preface), conn)}, info, nil
	}
	select {
	case s.slots <- struct{}{}:
	default:
		return nil, nil, io.EOF
	}
	s.serving.Go(func() {
		l, err := newLane(conn, raw), raw.SetDeadline(time.Time{})
		defer func() { l.close(); <-s.slots }()
		defer context.AfterFunc(s.life, l.close)()
		for err == nil {
			err = s.answer(l)
		}
	})
	return nil, nil, credentials.ErrConnDispatched
}

// rewound is a connection whose first bytes are read again.
type rewound struct {
	net.Conn
	in io.Reader
}

func (r rewound) Read(p []byte) (int, error) { return r.in.Read(p) }

// answer serves one call. An error ends the lane.
func (s *laneServer) answer(l *lane) error {
	request, err := l.receive()
	if err != nil {
		return err
	}
	bulk := bufpool.Get(request.bulkSize)
	defer bufpool.Put(bulk)
	if _, err := io.ReadFull(l.in, bulk); err != nil {
		return err
	}
	switch request.kind {
	case readFrame:
		var read shardpb.ReadRequest
		if err := proto.Unmarshal(request.message, &read); err != nil {
			return err
		}
		response, refusal := s.service.Read(s.life, &read)
		if refusal != nil {
			return l.refuse(refusal)
		}
		data := response.GetData()
		defer bufpool.Put(data)
		response.Data = nil
		return l.send(replyFrame, response, data)
	case appendFrame:
		return change(s.life, l, request.message, &shardpb.AppendRequest{Blocks: bulk}, s.service.Append)
	case fillFrame:
		return change(s.life, l, request.message, &shardpb.FillRequest{Blocks: bulk}, s.service.Fill)
	case replyFrame, refusalFrame:
	}
	return errBadFrame
}

// change completes a request that has its bulk, and carries it out.
func change[R proto.Message](ctx context.Context, l *lane, message []byte, request R, call func(context.Context, R) (*shardpb.Done, error)) error {
	if err := (proto.UnmarshalOptions{Merge: true}).Unmarshal(message, request); err != nil {
		return err
	}
	response, refusal := call(ctx, request)
	if refusal != nil {
		return l.refuse(refusal)
	}
	return l.send(replyFrame, response)
}

func (l *lane) refuse(refusal error) error {
	return l.send(refusalFrame, status.Convert(refusal).Proto())
}

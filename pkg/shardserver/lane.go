package shardserver

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"

	"google.golang.org/protobuf/proto"
)

// A lane is a connection that carries the service's Read, Append and Fill, one call at a time, past gRPC's transport.
// That transport copies each block several times and hands each call from goroutine to goroutine; a lane does neither.
// It is only a shortcut: a call that fails on a lane is made again over gRPC.
//
// A lane uses the shard's port and credentials, and starts with lanePreface where HTTP/2 has its own. Then requests and
// replies take turns. The message is the call's own, but for its field 15, which follows it as the bulk.
//
//	frame | kind (1) | message size (4) | bulk size (4) | message | bulk |
type lane struct {
	socket net.Conn
	// in and out go through TLS, if there is any.
	in  *bufio.Reader
	out io.Writer
}

const (
	lanePreface     = "ECVLANE1"
	frameHeaderSize = 9

	// A page and its frame arrive in one read.
	laneReadBuffer  = 8 << 10
	laneWriteBuffer = 16 << 10
)

type frameKind byte

// The kinds of frame. The numbers are on the wire.
const (
	replyFrame   frameKind = 1
	refusalFrame frameKind = 2 // its message is a google.rpc.Status
	readFrame    frameKind = 3
	appendFrame  frameKind = 4
	fillFrame    frameKind = 5
)

var errBadFrame = errors.New("a frame is malformed or too large")

func newLane(secured, socket net.Conn) *lane {
	return &lane{socket: socket, in: bufio.NewReaderSize(secured, laneReadBuffer), out: secured}
}

// close does without TLS's farewell, which could wait for a silent peer.
func (l *lane) close() { _ = l.socket.Close() }

var laneWriters = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, laneWriteBuffer) }}

func (l *lane) send(kind frameKind, message proto.Message, bulk ...[]byte) error {
	out := laneWriters.Get().(*bufio.Writer)
	defer laneWriters.Put(out)
	out.Reset(l.out)
	defer out.Reset(nil)

	frame, err := proto.MarshalOptions{}.MarshalAppend(out.AvailableBuffer()[:frameHeaderSize], message)
	if err != nil {
		return err
	}
	frame[0] = byte(kind)
	binary.LittleEndian.PutUint32(frame[1:], uint32(len(frame)-frameHeaderSize))
	binary.LittleEndian.PutUint32(frame[5:], uint32(totalSize(bulk)))
	// A bufio.Writer keeps its first error for Flush.
	_, _ = out.Write(frame)
	for _, part := range bulk {
		_, _ = out.Write(part)
	}
	return out.Flush()
}

func totalSize(parts [][]byte) (size int) {
	for _, part := range parts {
		size += len(part)
	}
	return size
}

// A frame has been received up to its bulk, which the receiver must read next.
type frame struct {
	kind     frameKind
	message  []byte
	bulkSize int
}

func (l *lane) receive() (frame, error) {
	header, err := l.in.Peek(frameHeaderSize)
	if err != nil {
		return frame{}, err
	}
	messageSize, bulkSize := binary.LittleEndian.Uint32(header[1:]), binary.LittleEndian.Uint32(header[5:])
	if uint64(messageSize)+uint64(bulkSize) > maxMessageSize {
		return frame{}, errBadFrame
	}
	f := frame{kind: frameKind(header[0]), message: make([]byte, messageSize), bulkSize: int(bulkSize)}
	_, _ = l.in.Discard(frameHeaderSize)
	_, err = io.ReadFull(l.in, f.message)
	return f, err
}

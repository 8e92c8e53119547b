package shardserver

import (
	"encoding/binary"
	"io"

	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/ecvolume/ecvolume/internal/bufpool"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// bulkCodec is plain protobuf on the wire. It sends a message's bulk field first, straight from its buffer,
// and receives it into a pooled one. Marshal takes over that buffer, and Unmarshal's caller gives it back.
type bulkCodec struct{ encoding.CodecV2 }

func newCodec() bulkCodec { return bulkCodec{encoding.GetCodecV2(protocodec.Name)} }

// bulkTag starts field 15, of type bytes.
const bulkTag = 15<<3 | byte(protowire.BytesType)

func bulkField(message any) *[]byte {
	switch m := message.(type) {
	case *shardpb.AppendRequest:
		return &m.Blocks
	case *shardpb.FillRequest:
		return &m.Blocks
	case *shardpb.ReadResponse:
		return &m.Data
	}
	return nil
}

func (c bulkCodec) Marshal(message any) (mem.BufferSlice, error) {
	field := bulkField(message)
	if field == nil || len(*field) == 0 {
		return c.CodecV2.Marshal(message)
	}
	bulk := *field
	*field = nil
	rest, err := c.CodecV2.Marshal(message)
	if err != nil {
		return nil, err
	}
	prefix := mem.SliceBuffer(binary.AppendUvarint([]byte{bulkTag}, uint64(len(bulk))))
	return append(mem.BufferSlice{prefix, mem.NewBuffer(&bulk, bulkPool{})}, rest...), nil
}

func (c bulkCodec) Unmarshal(data mem.BufferSlice, message any) error {
	field := bulkField(message)
	if field == nil {
		return c.CodecV2.Unmarshal(data, message)
	}
	reader := data.Reader()
	defer func() { _ = reader.Close() }()
	if tag, err := reader.ReadByte(); err != nil || tag != bulkTag {
		return c.CodecV2.Unmarshal(data, message)
	}
	size, err := binary.ReadUvarint(reader)
	if err != nil || size > uint64(reader.Remaining()) {
		return io.ErrUnexpectedEOF
	}
	*field = bufpool.Get(int(size))
	rest := make([]byte, reader.Remaining()-int(size))
	for _, into := range [][]byte{*field, rest} {
		if _, err := io.ReadFull(reader, into); err != nil {
			return err
		}
	}
	return proto.UnmarshalOptions{Merge: true}.Unmarshal(rest, message.(proto.Message))
}

type bulkPool struct{}

func (bulkPool) Get(length int) *[]byte { return new(bufpool.Get(length)) }
func (bulkPool) Put(buf *[]byte)        { bufpool.Put(*buf) }

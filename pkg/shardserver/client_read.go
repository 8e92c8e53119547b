package shardserver

import (
	"context"
	"errors"
	"hash/crc32"

	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

var errGarbled = errors.New("the shard's answer was damaged on the way")

// A BlockRead asks for len(Into) bytes of a block, starting at its byte From.
type BlockRead struct {
	Segment SegmentID
	Layout  Layout
	From    int
	Into    []byte
	// Err is set by Read. Into holds checked bytes only if it is nil.
	Err error
}

// Read carries out each read and sets its Err. It returns an error, which is then
// also the Err of every read it did not get to, if the shard did not answer.
func (c Client) Read(ctx context.Context, reads []BlockRead) error {
	for len(reads) > 0 {
		count, size := 1, len(reads[0].Into)
		for count < min(len(reads), maxReadRanges) && size+len(reads[count].Into) <= maxReadBytes {
			size += len(reads[count].Into)
			count++
		}
		if err := c.readOnce(ctx, reads[:count]); err != nil {
			for i := range reads {
				reads[i].Err = err
			}
			return err
		}
		reads = reads[count:]
	}
	return nil
}

func (c Client) readRequest(reads []BlockRead) *shardpb.ReadRequest {
	request := &shardpb.ReadRequest{Target: c.target(), Ranges: make([]*shardpb.Range, len(reads)), Background: c.background}
	for i, r := range reads {
		request.Ranges[i] = &shardpb.Range{
			BlockOffset: r.Layout.BlockOffset, SubSymbolSize: uint32(r.Layout.SubSymbolSize),
			From: uint32(r.From), Length: uint32(len(r.Into)),
		}
		if i == 0 || r.Segment != reads[i-1].Segment {
			request.Ranges[i].Segment = segmentToProto(r.Segment)
		}
	}
	return request
}

func (c Client) readOnce(ctx context.Context, reads []BlockRead) error {
	var (
		request  = c.readRequest(reads)
		response = &shardpb.ReadResponse{}
		into     [][]byte
	)
	sortOut := func() [][]byte {
		into = make([][]byte, 0, len(reads))
		for i := range reads {
			if reason, failed := response.GetFailures()[uint32(i)]; failed {
				reads[i].Err = errorOf(reason)
			} else {
				reads[i].Err, into = nil, append(into, reads[i].Into)
			}
		}
		return into
	}
	err := c.lanes.call(ctx, laneCall{kind: readFrame, request: request, reply: response, into: sortOut})
	if errors.Is(err, errNoLane) {
		if response, err = c.rpc.Read(ctx, request); err == nil && !scatter(response.GetData(), sortOut()) {
			return errGarbled
		}
	}
	if err != nil {
		return fromStatus(err)
	}
	var checksum uint32
	for _, part := range into {
		checksum = crc32.Update(checksum, castagnoli, part)
	}
	if checksum != response.GetChecksum() {
		return errGarbled
	}
	return nil
}

// scatter reports whether data fills the parts exactly.
func scatter(data []byte, parts [][]byte) bool {
	if len(data) != totalSize(parts) {
		return false
	}
	for _, part := range parts {
		data = data[copy(part, data):]
	}
	return true
}

// Headers returns the stripes that follow one another from the offset from, and start before to.
// It returns at least one, and may stop early.
func (c Client) Headers(ctx context.Context, segment SegmentID, from, to int64) ([]Stripe, error) {
	response, err := c.rpc.Headers(ctx, &shardpb.HeadersRequest{Target: c.target(), Segment: segmentToProto(segment), From: from, To: to})
	if err != nil {
		return nil, fromStatus(err)
	}
	stripes := make([]Stripe, len(response.GetHeaders()))
	for i, header := range response.GetHeaders() {
		if stripes[i], err = decodeHeader(c.shard, segment, from, header); err != nil {
			return nil, errGarbled
		}
		from = stripes[i].Layout().End(c.shard.Code.subSymbols())
	}
	if len(stripes) == 0 {
		return nil, errGarbled
	}
	return stripes, nil
}

// Verify has the shard check its records of the stripes on its disk, past the cache, and returns nil, ErrMissing or
// ErrDamaged for each. Their blocks may add up to 64 MiB.
// On the way the shard mends the segment's mark or, given no stripes, its superblock.
func (c Client) Verify(ctx context.Context, segment SegmentID, stripes []Stripe) ([]error, error) {
	records := make([]Record, len(stripes))
	for i, stripe := range stripes {
		records[i].Stripe = stripe
	}
	response, err := c.rpc.Verify(ctx, &shardpb.VerifyRequest{
		Target: c.target(), Segment: segmentToProto(segment), Headers: c.headersOf(segment, records),
	})
	if err != nil {
		return nil, fromStatus(err)
	}
	verdicts := make([]error, len(stripes))
	for i := range verdicts {
		if reason, failed := response.GetFailures()[uint32(i)]; failed {
			verdicts[i] = errorOf(reason)
		}
	}
	return verdicts, nil
}

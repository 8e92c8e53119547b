package shardserver

import (
	"context"
	"errors"

	"github.com/ecvolume/ecvolume/internal/bufpool"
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

func (c Client) readOnce(ctx context.Context, reads []BlockRead) error {
	request := &shardpb.ReadRequest{Target: c.target(), Ranges: make([]*shardpb.Range, len(reads))}
	for i, r := range reads {
		request.Ranges[i] = &shardpb.Range{
			BlockOffset: r.Layout.BlockOffset, SubSymbolSize: uint32(r.Layout.SubSymbolSize),
			From: uint32(r.From), Length: uint32(len(r.Into)),
		}
		if i == 0 || r.Segment != reads[i-1].Segment {
			request.Ranges[i].Segment = segmentToProto(r.Segment)
		}
	}
	response, err := c.rpc.Read(ctx, request)
	if err != nil {
		return fromStatus(err)
	}
	data := response.GetData()
	defer bufpool.Put(data)
	if Checksum(data) != response.GetChecksum() {
		return errGarbled
	}
	for i := range reads {
		r := &reads[i]
		if reason, failed := response.GetFailures()[uint32(i)]; failed {
			r.Err = errorOf(reason)
		} else if len(data) < len(r.Into) {
			return errGarbled
		} else {
			r.Err, data = nil, data[copy(r.Into, data):]
		}
	}
	if len(data) != 0 {
		return errGarbled
	}
	return nil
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
		from = stripes[i].Layout().End(c.shard.Code.SubSymbols())
	}
	if len(stripes) == 0 {
		return nil, errGarbled
	}
	return stripes, nil
}

// Verify has the shard check its records of the stripes, and returns nil, ErrMissing or ErrDamaged for each.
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

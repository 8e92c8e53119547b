package shardserver

import (
	"bytes"
	"context"
	"errors"

	"google.golang.org/grpc"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// A Client talks to one shard. It is cheap to make and safe for concurrent use.
// Every change it asks for is durable when the call returns, except Collect's.
type Client struct {
	rpc        shardpb.ShardClient
	lanes      *lanePool
	shard      Identity
	knows      feature.Set
	background bool
}

// NewClient returns a client for the given shard. Status alone works with a zero Identity.
// Reads and appends are fastest if conn is the very Conn that Dial returned.
func NewClient(conn grpc.ClientConnInterface, shard Identity) Client {
	client := Client{rpc: shardpb.NewShardClient(conn), shard: shard, knows: feature.Known()}
	if dialed, ok := conn.(*Conn); ok {
		client.lanes = dialed.lanes
	}
	return client
}

// InBackground returns a client whose reads the shard slows to 40 MiB/s while it is busy with others.
func (c Client) InBackground() Client {
	c.background = true
	return c
}

func (c Client) target() *shardpb.Target {
	target := targetToProto(c.shard.Target)
	target.KnownFeatures = uint32(c.knows)
	return target
}

// Status asks whichever shard answers for its State, without the manifest and the holdings.
func (c Client) Status(ctx context.Context) (State, error) {
	return receiveState(c.rpc.Status(ctx, &shardpb.StatusRequest{KnownFeatures: uint32(c.knows)}))
}

// Inventory is Status with the manifest and the holdings. The shard first looks for each file, and at its size.
func (c Client) Inventory(ctx context.Context) (State, error) {
	return receiveState(c.rpc.Status(ctx, &shardpb.StatusRequest{Inventory: true, KnownFeatures: uint32(c.knows)}))
}

func receiveState(state *shardpb.State, err error) (State, error) {
	if err != nil {
		return State{}, fromStatus(err)
	}
	return stateFromProto(state)
}

// Join gives a blank shard the client's identity. It can then be filled, but takes no part in votes.
func (c Client) Join(ctx context.Context) error {
	identity := identityToProto(c.shard)
	identity.Target = c.target()
	_, err := c.rpc.Join(ctx, &shardpb.JoinRequest{Identity: identity})
	return fromStatus(err)
}

// Admit makes a shard that has joined count, starting from the given promise and manifest.
func (c Client) Admit(ctx context.Context, authority Authority, sequence uint64, manifest []byte) error {
	_, err := c.rpc.Admit(ctx, c.commitRequest(authority, sequence, manifest))
	return fromStatus(err)
}

// Promise has the shard refuse lower ballots and older rosters from now on, and returns its inventory as of then.
// A shard promises each ballot once.
func (c Client) Promise(ctx context.Context, authority Authority) (State, error) {
	return receiveState(c.rpc.Promise(ctx, &shardpb.PromiseRequest{Target: c.target(), Authority: authorityToProto(authority)}))
}

// Commit replaces the shard's manifest with a later one, and promises its authority.
func (c Client) Commit(ctx context.Context, authority Authority, sequence uint64, manifest []byte) error {
	_, err := c.rpc.Commit(ctx, c.commitRequest(authority, sequence, manifest))
	return fromStatus(err)
}

func (c Client) commitRequest(authority Authority, sequence uint64, manifest []byte) *shardpb.CommitRequest {
	return &shardpb.CommitRequest{Target: c.target(), Authority: authorityToProto(authority), Sequence: sequence, Manifest: manifest}
}

// Append extends a segment with a writer's new records. With none, it only checks the authority.
func (c Client) Append(ctx context.Context, authority Authority, segment SegmentID, records ...Record) error {
	request := &shardpb.AppendRequest{
		Target: c.target(), Authority: authorityToProto(authority), Segment: segmentToProto(segment), Headers: c.headersOf(segment, records),
	}
	err := c.lanes.call(ctx, laneCall{kind: appendFrame, request: request, bulk: blocksOf(records), reply: &shardpb.Done{}})
	if errors.Is(err, errNoLane) {
		request.Blocks = bytes.Join(blocksOf(records), nil)
		_, err = c.rpc.Append(ctx, request)
	}
	return fromStatus(err)
}

// Fill extends a segment with rebuilt records. It needs no authority: they are what some writer once appended.
func (c Client) Fill(ctx context.Context, segment SegmentID, records ...Record) error {
	request := c.fillRequest(segment, records)
	err := c.lanes.call(ctx, laneCall{kind: fillFrame, request: request, bulk: blocksOf(records), reply: &shardpb.Done{}})
	if errors.Is(err, errNoLane) {
		request.Blocks = bytes.Join(blocksOf(records), nil)
		_, err = c.rpc.Fill(ctx, request)
	}
	return fromStatus(err)
}

// Rewrite stores rebuilt records in place of damaged ones.
func (c Client) Rewrite(ctx context.Context, segment SegmentID, records ...Record) error {
	request := c.fillRequest(segment, records)
	request.Blocks = bytes.Join(blocksOf(records), nil)
	_, err := c.rpc.Rewrite(ctx, request)
	return fromStatus(err)
}

func (c Client) fillRequest(segment SegmentID, records []Record) *shardpb.FillRequest {
	return &shardpb.FillRequest{Target: c.target(), Segment: segmentToProto(segment), Headers: c.headersOf(segment, records)}
}

func (c Client) headersOf(segment SegmentID, records []Record) []*shardpb.Header {
	headers := make([]*shardpb.Header, len(records))
	for i, r := range records {
		headers[i] = &shardpb.Header{Offset: r.Stripe.Offset, Stored: encodeHeader(c.shard.Volume, segment, r.Stripe)}
	}
	return headers
}

func blocksOf(records []Record) [][]byte {
	blocks := make([][]byte, len(records))
	for i, r := range records {
		blocks[i] = r.Block
	}
	return blocks
}

// Collect deletes the segments below the watermark that are not in keep. If it is cut off, the next call does the rest.
func (c Client) Collect(ctx context.Context, epoch uint64, watermark SegmentID, keep []SegmentID) error {
	request := &shardpb.CollectRequest{Target: c.target(), Epoch: epoch, Watermark: segmentToProto(watermark)}
	for _, id := range keep {
		request.Keep = append(request.Keep, segmentToProto(id))
	}
	_, err := c.rpc.Collect(ctx, request)
	return fromStatus(err)
}

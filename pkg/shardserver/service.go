package shardserver

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// Register adds the store's service to a server of the caller's own making.
func Register(registrar grpc.ServiceRegistrar, store *Store) {
	shardpb.RegisterShardServer(registrar, &service{store: store})
}

type service struct {
	shardpb.UnimplementedShardServer
	store *Store
}

func done(err error) (*shardpb.Done, error) { return &shardpb.Done{}, toStatus(err) }

func (s *service) Status(_ context.Context, r *shardpb.StatusRequest) (*shardpb.State, error) {
	state, err := s.store.status(feature.Set(r.GetKnownFeatures()), r.GetInventory())
	return stateToProto(state), toStatus(err)
}

func (s *service) Join(_ context.Context, r *shardpb.JoinRequest) (*shardpb.Done, error) {
	if err := s.store.gate(callerFromProto(r.GetIdentity().GetTarget()).knows); err != nil {
		return done(err)
	}
	return done(s.store.join(identityFromProto(r.GetIdentity())))
}

func (s *service) Admit(_ context.Context, r *shardpb.CommitRequest) (*shardpb.Done, error) {
	return done(s.store.admit(callerFromProto(r.GetTarget()), authorityFromProto(r.GetAuthority()), r.GetSequence(), r.GetManifest()))
}

func (s *service) Promise(_ context.Context, r *shardpb.PromiseRequest) (*shardpb.State, error) {
	state, err := s.store.promise(callerFromProto(r.GetTarget()), authorityFromProto(r.GetAuthority()))
	return stateToProto(state), toStatus(err)
}

func (s *service) Commit(_ context.Context, r *shardpb.CommitRequest) (*shardpb.Done, error) {
	return done(s.store.commit(callerFromProto(r.GetTarget()), authorityFromProto(r.GetAuthority()), r.GetSequence(), r.GetManifest()))
}

func (s *service) Enable(_ context.Context, r *shardpb.EnableRequest) (*shardpb.Done, error) {
	return done(s.store.enable(callerFromProto(r.GetTarget()), authorityFromProto(r.GetAuthority()), feature.Set(r.GetFeatures())))
}

func (s *service) Append(_ context.Context, r *shardpb.AppendRequest) (*shardpb.Done, error) {
	s.store.priority.noteForeground()
	return done(s.store.append(
		callerFromProto(r.GetTarget()), authorityFromProto(r.GetAuthority()), segmentFromProto(r.GetSegment()), r))
}

func (s *service) Fill(_ context.Context, r *shardpb.FillRequest) (*shardpb.Done, error) {
	return done(s.store.fill(callerFromProto(r.GetTarget()), segmentFromProto(r.GetSegment()), r))
}

func (s *service) Rewrite(_ context.Context, r *shardpb.FillRequest) (*shardpb.Done, error) {
	return done(s.store.rewrite(callerFromProto(r.GetTarget()), segmentFromProto(r.GetSegment()), r))
}

func (s *service) Collect(ctx context.Context, r *shardpb.CollectRequest) (*shardpb.Done, error) {
	keep := make(map[SegmentID]bool, len(r.GetKeep()))
	for _, id := range r.GetKeep() {
		keep[segmentFromProto(id)] = true
	}
	return done(s.store.collect(ctx, callerFromProto(r.GetTarget()), r.GetEpoch(), segmentFromProto(r.GetWatermark()), keep))
}

func (s *service) Read(ctx context.Context, r *shardpb.ReadRequest) (*shardpb.ReadResponse, error) {
	size, err := readSize(r.GetRanges())
	if err != nil {
		return nil, toStatus(err)
	}
	if !r.GetBackground() {
		s.store.priority.noteForeground()
	} else if err := s.store.priority.awaitBackground(ctx, size); err != nil {
		return nil, status.FromContextError(err).Err()
	}
	response, err := s.store.read(callerFromProto(r.GetTarget()), r.GetRanges(), bufpool.Get(size))
	return response, toStatus(err)
}

func (s *service) Headers(_ context.Context, r *shardpb.HeadersRequest) (*shardpb.HeadersResponse, error) {
	headers, err := s.store.headers(callerFromProto(r.GetTarget()), segmentFromProto(r.GetSegment()), r.GetFrom(), r.GetTo())
	return &shardpb.HeadersResponse{Headers: headers}, toStatus(err)
}

func (s *service) Verify(_ context.Context, r *shardpb.VerifyRequest) (*shardpb.VerifyResponse, error) {
	failed, err := s.store.verify(callerFromProto(r.GetTarget()), segmentFromProto(r.GetSegment()), r.GetHeaders())
	return &shardpb.VerifyResponse{Failures: failed}, toStatus(err)
}

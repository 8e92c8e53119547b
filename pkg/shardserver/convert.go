package shardserver

import (
	"fmt"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

func targetToProto(t Target) *shardpb.Target {
	return &shardpb.Target{Volume: t.Volume[:], Index: uint32(t.Index), Incarnation: t.Incarnation}
}

func targetFromProto(p *shardpb.Target) Target {
	t := Target{Index: int(p.GetIndex()), Incarnation: p.GetIncarnation()}
	if len(p.GetVolume()) == len(t.Volume) {
		t.Volume = VolumeID(p.GetVolume())
	}
	return t
}

func identityToProto(id Identity) *shardpb.Identity {
	return &shardpb.Identity{
		Target: targetToProto(id.Target),
		N:      uint32(id.Code.N), K: uint32(id.Code.K), T: uint32(id.Code.T), Coefficients: id.Code.Coefficients,
	}
}

func identityFromProto(p *shardpb.Identity) Identity {
	return Identity{targetFromProto(p.GetTarget()), Code{int(p.GetN()), int(p.GetK()), int(p.GetT()), p.GetCoefficients()}}
}

func ballotToProto(b Ballot) *shardpb.Ballot   { return &shardpb.Ballot{Epoch: b.Epoch, Round: b.Round} }
func ballotFromProto(p *shardpb.Ballot) Ballot { return Ballot{p.GetEpoch(), p.GetRound()} }

func authorityToProto(a Authority) *shardpb.Authority {
	return &shardpb.Authority{Ballot: ballotToProto(a.Ballot), Roster: a.Roster}
}

func authorityFromProto(p *shardpb.Authority) Authority {
	return Authority{ballotFromProto(p.GetBallot()), p.GetRoster()}
}

func segmentToProto(id SegmentID) *shardpb.SegmentID {
	return &shardpb.SegmentID{Epoch: id.Epoch, Number: id.Number}
}

func segmentFromProto(p *shardpb.SegmentID) SegmentID { return SegmentID{p.GetEpoch(), p.GetNumber()} }

func superblockToProto(s Superblock) *shardpb.Superblock {
	return &shardpb.Superblock{
		Identity: identityToProto(s.Identity), Admitted: s.Admitted, Promised: authorityToProto(s.Promised),
		ManifestBallot: ballotToProto(s.Version.Ballot), ManifestSequence: s.Version.Sequence, Manifest: s.Manifest,
	}
}

func superblockFromProto(p *shardpb.Superblock) (Superblock, error) {
	s := Superblock{
		Identity: identityFromProto(p.GetIdentity()), Admitted: p.GetAdmitted(), Promised: authorityFromProto(p.GetPromised()),
		Version: Version{ballotFromProto(p.GetManifestBallot()), p.GetManifestSequence()}, Manifest: p.GetManifest(),
	}
	if s.Admitted && len(s.Promised.Roster) != s.Code.N {
		return s, fmt.Errorf("%w: a roster of %d for %d shards", ErrInvalid, len(s.Promised.Roster), s.Code.N)
	}
	return s, s.validate()
}

func stateToProto(s State) *shardpb.State {
	p := &shardpb.State{
		Damaged: s.Damaged, Full: s.Full, Failed: s.Failed, Problem: s.Problem,
		UsedBytes: s.UsedBytes, FreeBytes: s.FreeBytes, FileSystem: s.FileSystem, ChecksumFailures: s.ChecksumFailures,
		Features: uint32(s.Features), KnownFeatures: uint32(s.KnownFeatures),
	}
	if s.Incarnation != 0 {
		p.Superblock = superblockToProto(s.Superblock)
	}
	for _, h := range s.Holdings {
		p.Holdings = append(p.Holdings, &shardpb.Holding{Segment: segmentToProto(h.Segment), Length: h.Length, Uncertain: h.Uncertain})
	}
	return p
}

func stateFromProto(p *shardpb.State) (s State, err error) {
	s = State{
		Damaged: p.GetDamaged(), Full: p.GetFull(), Failed: p.GetFailed(), Problem: p.GetProblem(),
		UsedBytes: p.GetUsedBytes(), FreeBytes: p.GetFreeBytes(), FileSystem: p.GetFileSystem(), ChecksumFailures: p.GetChecksumFailures(),
		KnownFeatures: feature.Set(p.GetKnownFeatures()),
	}
	for _, h := range p.GetHoldings() {
		s.Holdings = append(s.Holdings, Holding{segmentFromProto(h.GetSegment()), h.GetLength(), h.GetUncertain()})
	}
	if p.GetSuperblock() != nil {
		s.Superblock, err = superblockFromProto(p.GetSuperblock())
		s.Features = feature.Set(p.GetFeatures())
	}
	return s, err
}

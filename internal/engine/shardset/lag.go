package shardset

// A Lag is how far a shard is from current.
type Lag struct {
	MissingBytes int64
	// Unsettled means that the log may hold more than the shard can know of, until Admit closes it.
	Unsettled bool
}

// Lag judges a shard by its own manifest or the highest of an earlier Inventory, whichever is later.
func (v View) Lag(index int, earlier View) Lag {
	shard := v.Shards[index]
	manifest, err := earlier.Manifest(earlier.Voters())
	if highest, _ := earlier.Version(earlier.Voters()); shard.Version.Compare(highest) > 0 {
		manifest, err = v.Manifest(MaskOf(index))
	}
	return Lag{
		MissingBytes: manifest.Missing(shard.State),
		Unsettled: err != nil || !shard.Admitted || earlier.decidedWithout(shard) || earlier.tailBegunWithout(shard, manifest) ||
			manifest.WriteSet != nil && (!manifest.Members(v).Has(index) || shard.Holding(manifest.Tail().ID).Uncertain),
	}
}

// tailBegunWithout reports whether k shards have a file for the tail, and the shard has none. If its file vanished
// while it was stopped, it cannot know that itself. A live writer's first stripe looks the same while it is on its way.
func (v View) tailBegunWithout(shard Shard, manifest Manifest) bool {
	if manifest.WriteSet == nil {
		return false
	}
	tail := manifest.Tail().ID
	return shard.Holding(tail).Length == 0 && v.Holders(tail, 1).Count() >= shard.Code.K
}

// decidedWithout reports whether a quorum may have promised a ballot that the shard never heard of.
// Its holder may have kept a last stripe that the shard lacks, in a manifest that is out of sight now.
func (v View) decidedWithout(shard Shard) bool {
	ahead := v.Voters() & v.Where(func(s Shard) bool { return s.Promised.Ballot.Compare(shard.Promised.Ballot) > 0 })
	absent := len(v.Shards) - v.Voters().Count()
	return ahead != 0 && ahead.Count()+absent >= shard.Code.K
}

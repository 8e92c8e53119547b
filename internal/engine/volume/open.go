package volume

import (
	"cmp"
	"context"
	"errors"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// Open opens the volume on a set of shards, and waits for enough of them. Unless it is read-only, it fences
// the writer before it. ctx bounds only the opening. The caller closes the set after the volume.
func Open(ctx context.Context, set *shardset.Set, options Options) (*Volume, error) {
	if options.AcceptLoss && !options.ReadOnly {
		return nil, errors.New("a writer accepts a loss through Recover")
	}
	if options.MapLimit != 0 && (options.AcceptLoss || options.Follow || !options.ReadOnly && options.CopyOf == 0) {
		return nil, errors.New("only a plain reader, or the writer of a copy, can do with part of the map")
	}
	v, err := open(ctx, set, options)
	if err != nil {
		return nil, err
	}
	v.background.Go(func() { monitor(v.life, v.writer) })
	if v.writer != nil {
		v.writer.start()
	}
	return v, nil
}

// open returns a volume that does nothing by itself yet. The caller finishes it.
func open(ctx context.Context, set *shardset.Set, options Options) (*Volume, error) {
	options.Waits = cmp.Or(options.Waits, new(Waits))
	v := &Volume{life: &life{options: options}, closed: make(chan struct{})}
	v.ctx, v.end = context.WithCancelCause(context.WithoutCancel(ctx))
	opening := context.AfterFunc(ctx, func() { v.end(context.Cause(ctx)) })
	v.background.Go(func() { options.Waits.report(v.ctx, options.Log) })

	err := v.attach(set)
	if !opening() {
		err = cmp.Or(err, context.Cause(ctx))
	}
	if err != nil {
		v.finish(err)
		return nil, err
	}
	return v, nil
}

func (v *Volume) attach(set *shardset.Set) (err error) {
	wait := v.options.Waits.begin()
	defer wait.end()
	var view shardset.View
	err = v.persist(v.ctx, func() (err error) {
		v.group, view, err = set.Identify(v.ctx, v.options.Log)
		return err
	})
	if err != nil {
		return err
	}
	switch v.reader.life = v.life; {
	case v.options.ReadOnly && v.options.MapLimit != 0:
		v.reader.source, err = newPager(v.life)
	case v.options.ReadOnly:
		v.reader.source, err = newFollower(v.life)
	default:
		if v.writer, err = newWriter(v.life, view); err == nil {
			v.reader.source = v.writer.buffer
		}
	}
	return err
}

package simulation

import (
	"errors"
	"reflect"
	"slices"
	"testing/synctest"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/testbed"
)

const eventsPerSeed = 40

// injectFaults gives each seed its own mix of events, since some bugs show only when others stay away.
func (w *world) injectFaults() {
	var events []func()
	for _, event := range []func(){
		w.killShard, w.cutPower, w.cutAllPower, w.flicker, w.isolateShard, w.cutLinks, w.fillDisks, w.failSync, w.leaveStray,
		w.loseDisk, w.loseDisk, w.moveShard, w.returnOldDisk, w.crashClient, w.startWriter, w.closeWriter, w.startReader, w.startScrub,
	} {
		events = append(events, slices.Repeat([]func(){event}, w.random.IntN(3))...)
	}
	// Damage uses up what may be lost until a scrub, so each seed has only a few kinds.
	for range w.random.IntN(5) {
		events = append(events, pick(w, w.rot, w.rot, w.shortenFiles, w.loseClosedFiles, w.loseTail, w.loseTail, w.breakSectors, w.breakInodes))
	}
	for range 4 {
		events = append(events, w.heal, w.startRepair, w.ensureWriter)
	}
	events = append(events, w.demandProgress, w.demandProgress)
	w.startWriter()
	time.Sleep(between(w.random, 100*time.Millisecond, 3*time.Second))
	for i := 0; i < eventsPerSeed && !w.failed(); i++ {
		time.Sleep(between(w.random, 2*time.Millisecond, 3*time.Second))
		synctest.Wait()
		w.noteAdmissions()
		events[w.random.IntN(len(events))]()
	}
}

func (w *world) noteAdmissions() {
	if len(w.unretired) == 0 {
		return
	}
	for i, shard := range w.network.Dial(w.home, nil).Survey(w.t.Context()).Shards {
		if shard.State == shardset.Current || shard.State == shardset.Behind {
			w.locked(func() {
				for _, m := range w.former[i] {
					delete(w.unretired, m)
				}
			})
		}
	}
}

func (w *world) anyShard() (int, *testbed.Machine) {
	i := w.random.IntN(w.n)
	return i, w.shards[i]
}

func (w *world) anyClient() (c *client) {
	w.locked(func() {
		if live := w.liveClients(); len(live) > 0 {
			c = live[w.random.IntN(len(live))]
		}
	})
	return c
}

func (w *world) killShard() {
	i, m := w.anyShard()
	w.say("shard %d is killed", i)
	m.Kill()
}

func (w *world) cutPower() {
	i, m := w.anyShard()
	w.say("shard %d is about to lose power", i)
	w.lightFuses(m)
}

// lightFuses has disks lose power a few steps into whatever they do next, or into their next append.
func (w *world) lightFuses(machines ...*testbed.Machine) {
	inAppend := w.random.IntN(2) == 0
	for _, m := range machines {
		if inAppend {
			w.locked(func() { w.appendFuse[m] = 1 + w.random.IntN(5) })
		} else {
			m.Disk.CutPowerAfter(1 + w.random.IntN(8))
		}
	}
}

// flicker cuts some shards' power within their next append, and brings it back at once. Only a cut between the
// right two steps shows a missing sync, so it takes many.
func (w *world) flicker() {
	w.heal()
	w.ensureWriter()
	time.Sleep(between(w.random, 200*time.Millisecond, time.Second))
	some := shardset.Mask(w.random.Uint32()) % (1 << w.n)
	w.say("the power of shards %v flickers", some.Indexes())
	w.locked(func() {
		for i := range some.Each() {
			w.appendFuse[w.shards[i]] = 1 + w.random.IntN(4)
		}
	})
	time.Sleep(between(w.random, 200*time.Millisecond, time.Second))
	synctest.Wait()
	for i := range some.Each() {
		if m := w.shards[i]; !m.Running() {
			_ = m.Start() // another cut may be due
		}
	}
	w.survey()
}

// withdrawFuses keeps the power cuts and failed syncs that are due from happening.
func (w *world) withdrawFuses() {
	w.locked(func() { clear(w.appendFuse) })
	for _, m := range w.home {
		m.Disk.Calm()
	}
}

// cutAllPower catches each disk at another step.
func (w *world) cutAllPower() {
	w.lightFuses(w.shards...)
	time.Sleep(between(w.random, 10*time.Millisecond, 2*time.Second))
	synctest.Wait()
	w.say("everything loses power")
	w.crashClients()
	w.locked(func() { clear(w.appendFuse) })
	for _, m := range w.shards {
		m.Disk.CutPower()
	}
	if w.random.IntN(4) != 0 {
		w.heal()
		for range w.random.IntN(w.n - w.k + 1) {
			w.loseDisk()
		}
	}
}

func (w *world) isolateShard() {
	i, m := w.anyShard()
	w.say("shard %d is cut off", i)
	w.locked(func() { w.cut[m] = true })
}

func (w *world) cutLinks() {
	if c := w.anyClient(); c != nil {
		some := shardset.Mask(w.random.Uint32()&w.random.Uint32()) % (1 << w.n)
		w.say("%s is cut off from %v, and hears of no new address", c.name, some.Indexes())
		w.locked(func() {
			for i := range some.Each() {
				c.cut[w.shards[i]], c.stale = true, true
			}
		})
	}
}

func (w *world) crashClient() {
	if c := w.anyClient(); c != nil {
		w.say("%s crashes", c.name)
		c.crash()
	}
}

func (w *world) mayLose(index int) bool { return w.lossy || w.withinPromises(index) }

// withinPromises reports whether a user, going by the survey, could lose a shard.
func (w *world) withinPromises(index int) bool {
	down, before := shardset.MaskOf(index), w.states()
	health := w.survey()
	// A survey may pause for a stripe that is on its way, and then describes the past.
	if !reflect.DeepEqual(w.states(), before) {
		return false
	}
	for i, shard := range health.Shards {
		var tainted bool
		w.locked(func() { _, tainted = w.tainted[w.shards[i]] })
		if tainted || shard.State != shardset.Current || w.shards[i] != w.home[i] {
			down |= shardset.MaskOf(i)
		}
	}
	return down.Count() <= w.n-w.k
}

// states takes no simulated time.
func (w *world) states() (states []shardserver.State) {
	_, view, _ := w.network.Dial(w.shards, nil).Identify(w.t.Context(), logr.Discard())
	for _, shard := range view.Shards {
		states = append(states, shard.State)
	}
	return states
}

func (w *world) taint(m *testbed.Machine, cached bool) {
	w.locked(func() { w.tainted[m], w.everTainted[m] = taint{time.Now(), cached || w.tainted[m].cached}, true })
}

func (w *world) failSync() {
	if i, m := w.anyShard(); w.mayLose(i) {
		w.say("shard %d's next sync fails", i)
		m.Disk.FailNextSync()
		w.taint(m, true)
	}
}

func (w *world) replace(i int) {
	// A repair that went on to admit a blank disk that was given up would retire its successor: one more loss than was counted.
	blank := w.states()[i].Incarnation == 0
	w.locked(func() {
		for _, c := range w.clients {
			if blank && c.repair && c.shards[i] == w.home[i] {
				c.crash()
			}
		}
	})
	w.former[i] = append(w.former[i], w.home[i])
	w.locked(func() { w.unretired[w.home[i]] = true })
	w.home[i] = w.network.Add(w.diskSize)
	w.shards[i] = w.home[i]
	w.say("shard %d is now %s", i, w.home[i].Address)
	w.publish()
}

func (w *world) loseDisk() {
	if i, _ := w.anyShard(); w.mayLose(i) {
		w.say("shard %d loses its disk", i)
		w.home[i].Disk.CutPower()
		w.previous[i] = nil
		w.replace(i)
	}
}

// moveShard leaves the old shard running, for any client that still has its address.
func (w *world) moveShard() {
	if i, _ := w.anyShard(); w.mayLose(i) {
		w.say("shard %d is to move", i)
		w.previous[i] = w.home[i]
		w.replace(i)
		w.startRepair()
	}
}

func (w *world) returnOldDisk() {
	i, _ := w.anyShard()
	// With k <= n/2 an old disk can be part of k shards that know nothing of the rest, which the promises rule out.
	if 2*w.k <= w.n || len(w.former[i]) == 0 || !slices.Equal(w.shards, w.home) || !w.mayLose(i) {
		return
	}
	w.shards[i] = w.former[i][w.random.IntN(len(w.former[i]))]
	w.say("shard %d's old disk %s is back in its place", i, w.shards[i].Address)
	_ = w.shards[i].Start()
	w.publish()
}

// heal ends every passing fault.
func (w *world) heal() {
	w.say("healing")
	copy(w.shards, w.home)
	w.locked(func() {
		clear(w.cut)
		for _, c := range w.clients {
			clear(c.cut)
			c.stale = false
		}
	})
	for i, shard := range w.survey().Shards {
		m := w.shards[i]
		m.Disk.Vanish(hog)
		if !m.Running() || shard.Failed {
			_ = m.Start() // a power cut may be due
		}
	}
	w.publish()
}

func (w *world) ensureWriter() {
	if w.opener.ctx.Err() != nil {
		w.startWriter()
	}
}

func (w *world) closeWriter() { w.currentWriter().leaving.Store(true) }

// startRepair repairs some of the shards that need it, whether or not another repair is running.
func (w *world) startRepair() {
	options := repair.Options{Patience: 10 * time.Second}
	moving := make([]*testbed.Machine, w.n)
	for i, shard := range w.survey().Shards {
		needy := shard.State == shardset.Blank || shard.State == shardset.Joining || shard.State == shardset.Behind
		if needy && w.shards[i] == w.home[i] && w.random.IntN(4) != 0 {
			options.Indexes, moving[i] = append(options.Indexes, i), w.previous[i]
		}
	}
	if len(options.Indexes) == 0 {
		return
	}
	c := w.spawn("repair", func(c *client) {
		if slices.ContainsFunc(moving, func(m *testbed.Machine) bool { return m != nil }) {
			options.Previous = w.network.Dial(moving, w.route(c, copying))
		}
		report, err := repair.Run(c.ctx, c.set, options)
		w.say("%s of %v ends: %+v, %v", c.name, options.Indexes, report, err)
		if errors.Is(err, shardset.ErrLost) && !w.lossy {
			w.fail("%s: %v", c.name, err)
		}
	})
	w.locked(func() { c.repair = true })
}

func (w *world) startScrub() {
	began, shards := time.Now(), slices.Clone(w.shards)
	c := w.spawn("scrub", func(c *client) {
		report, err := repair.Scrub(c.ctx, c.set, repair.ScrubOptions{Patience: 10 * time.Second})
		w.say("%s ends: %+v, %v", c.name, report, err)
		if errors.Is(err, shardset.ErrLost) && !w.lossy {
			w.fail("%s: %v", c.name, err)
		}
		w.locked(func() {
			for i, m := range shards {
				if t := w.tainted[m]; err == nil && !t.cached && t.since.Before(began) && !slices.Contains(report.Skipped, i) {
					delete(w.tainted, m)
				}
			}
		})
	})
	w.locked(func() { c.repair = true })
}

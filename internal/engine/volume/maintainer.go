package volume

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
)

// maintainInterval is how often the ledger is asked for work when nothing is urgent.
const maintainInterval = time.Second

// A maintainer carries out the ledger's steps, one at a time.
type maintainer struct {
	log          *logWriter
	cleaner      *cleaner
	checkpointer *checkpointer
}

func newMaintainer(log *logWriter) *maintainer {
	return &maintainer{log, &cleaner{life: log.life, log: log, broken: map[uint64]bool{}}, &checkpointer{log: log}}
}

func (m *maintainer) run(stop <-chan struct{}) {
	ticker := time.NewTicker(maintainInterval)
	defer ticker.Stop()
	for m.log.Err() == nil {
		select {
		case <-stop:
			return
		default:
		}
		untidy := m.log.catalog.Untidy()
		if untidy {
			m.log.catalog.Tidy()
			m.log.space.noteTidied()
		}
		if step := m.log.space.plan(); step.Action != ledger.Rest {
			// Only the cleaner's reads fail without ending the volume, and it has noted why.
			if m.carryOut(step) != nil {
				_ = pause.For(m.log.ctx, maintainInterval/10)
			}
			continue
		}
		if untidy {
			continue
		}
		select {
		case <-m.log.space.work:
		case <-ticker.C:
		case <-stop:
		case <-m.log.Done():
		}
	}
}

// finishCheckpoint carries out one that is due or under way, as far as there is room.
func (m *maintainer) finishCheckpoint() error {
	for step := m.log.space.planClosing(); step.Action != ledger.Rest; step = m.log.space.planClosing() {
		if err := m.carryOut(step); err != nil {
			return err
		}
	}
	return nil
}

func (m *maintainer) carryOut(step ledger.Step) (err error) {
	finished := false
	switch step.Action {
	case ledger.BeginCheckpoint:
		err = m.checkpointer.begin()
	case ledger.ExtendCheckpoint:
		finished, err = m.checkpointer.extend(step.Chunks)
	case ledger.CleanCheckpoint:
		err = m.checkpointer.relocate(step.Victims...)
	case ledger.Clean:
		err = m.cleaner.clean(step.Victims, step.ReadFirst)
	}
	m.log.space.stepDone()
	switch {
	case err != nil:
		return err
	case finished:
		return m.checkpointer.finish()
	case step.Action == ledger.BeginCheckpoint, step.Action == ledger.ExtendCheckpoint:
		return nil
	}
	return m.log.dropDead(nil)
}

package keeper

import (
	"context"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
)

const (
	// termLock is held by the keeper that runs the engines.
	termLock = "term.lock"
	// pollInterval is for the orders and the lock.
	pollInterval = 100 * time.Millisecond
	// retryInterval paces what has failed, and gives a keeper that has asked for the engines time to take them.
	retryInterval = time.Second
	// lastToLeave lets the node plugin's pod go first when a node shuts down, so that unmounting can still flush.
	lastToLeave = 2 * time.Second
)

// A node is the keeper of all the engines on one.
type node struct {
	dir, ordersPath string
	// publish stores a report where the operator sees it.
	publish func(context.Context, string) error
	log     logr.Logger

	holder *holder
	term   atomic.Pointer[term]
	// ready is set by its first term.
	ready atomic.Bool
}

// run goes on after stop has ended, until its disks would outlast it.
func (n *node) run(stop context.Context) (err error) {
	life, end := context.WithCancel(context.WithoutCancel(stop))
	defer end()
	if n.holder, err = startHolder(life, n.dir, n.log); err != nil {
		return err
	}
	go n.publishReports(life)
	context.AfterFunc(stop, func() {
		defer end()
		if len(n.mounts()) > 0 {
			time.Sleep(lastToLeave)
		}
		n.holder.awaitRelief()
	})
	for life.Err() == nil {
		if err := n.takeTurn(life); err != nil {
			n.log.Error(err, "Cannot run the node's engines")
		}
		_ = pause.For(life, retryInterval)
	}
	return nil
}

// takeTurn asks for the engines only until it has had them once, and only if it can hold all their disks. So a new
// keeper takes over from an old one, which takes them back if the new one dies.
func (n *node) takeTurn(ctx context.Context) error {
	if !n.ready.Load() {
		if err := n.holder.sync(); err != nil {
			return err
		}
		_, _ = n.holder.askPeers(yieldWord)
	}
	for start := time.Now(); n.ready.Load() || time.Since(start) < retryInterval; {
		if unlock, err := tryLock(filepath.Join(n.dir, termLock)); err == nil {
			defer unlock()
			return n.serveTerm(ctx)
		}
		if pause.For(ctx, pollInterval) != nil {
			break
		}
	}
	return nil
}

func (n *node) serveTerm(ctx context.Context) error {
	select {
	case <-n.holder.yields:
	default:
	}
	t, err := beginTerm(ctx, n.dir, n.holder, n.log)
	if err != nil {
		return err
	}
	defer t.yield()
	defer n.term.Store(nil)
	n.term.Store(t)
	n.ready.Store(true)
	n.log.Info("Running the node's engines")
	for wait := pollInterval; ; {
		select {
		case <-n.holder.yields:
			n.log.Info("Leaving the engines to another keeper")
			return nil
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
		text, err := os.ReadFile(n.ordersPath)
		if err == nil {
			err = t.obey(string(text))
		}
		if wait = pollInterval; err != nil {
			wait = retryInterval
			n.log.Error(err, "Cannot follow the operator's orders")
		}
	}
}

func (n *node) mounts() []*mount {
	if t := n.term.Load(); t != nil {
		return t.mounts()
	}
	return nil
}

func (n *node) publishReports(ctx context.Context) {
	for published, wait := "", pollInterval; pause.For(ctx, wait) == nil; {
		var report orders.Report
		if t := n.term.Load(); t != nil {
			report = t.report()
		}
		text := orders.Encode(report)
		if wait = pollInterval; text == published {
			continue
		}
		// After a failure, either may be what is stored.
		if published = ""; n.tryToPublish(ctx, text) {
			published = text
		} else {
			wait = retryInterval
		}
	}
}

func (n *node) tryToPublish(ctx context.Context, report string) bool {
	const patience = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := n.publish(ctx, report)
	if err != nil {
		n.log.Error(err, "Cannot tell the operator of the engines")
	}
	return err == nil
}

package volume

import (
	"context"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"github.com/go-logr/logr/funcr"

	"github.com/ecvolume/ecvolume/test/testbed"
)

// A journal keeps what is logged by default.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func (j *journal) logger() logr.Logger {
	return funcr.New(func(_, line string) {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.lines = append(j.lines, line)
	}, funcr.Options{})
}

// want finds a line, and forgets those up to it.
func (j *journal) want(t *testing.T, pattern string) {
	t.Helper()
	j.mu.Lock()
	defer j.mu.Unlock()
	i := slices.IndexFunc(j.lines, regexp.MustCompile(pattern).MatchString)
	if i < 0 {
		t.Fatalf("nothing like %s in:\n%s", pattern, strings.Join(j.lines, "\n"))
	}
	j.lines = j.lines[i+1:]
}

func TestALostAndARegainedShardAreLogged(t *testing.T) {
	for _, readOnly := range []bool{false, true} {
		testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
			var log journal
			openWith(t, c, Options{ReadOnly: readOnly, Log: log.logger()})
			if time.Sleep(time.Minute); len(log.lines) > 0 {
				t.Fatalf("a healthy volume logged %q", log.lines)
			}
			c.Stop(2)
			time.Sleep(time.Minute)
			log.want(t, `Lost a shard.*"shard"=2.*connection refused`)
			c.Start(2)
			time.Sleep(time.Minute)
			if log.want(t, `A shard is back.*"shard"=2`); len(log.lines) > 0 {
				t.Fatalf("it also logged %q", log.lines)
			}
		})
	}
}

func TestEveryLongWaitHasAReason(t *testing.T) {
	slow := func(method string) func(*testbed.Cluster) {
		return func(c *testbed.Cluster) {
			c.SetRoute(func(_ *testbed.Machine, called string) (fate testbed.Fate) {
				if called == method {
					fate.Back = 8 * time.Second
				}
				return fate
			})
		}
	}
	stop := func(c *testbed.Cluster) { c.Stop(0, 1, 2) }
	read := func(v *Volume) error { return v.Read(context.Background(), make([]byte, pageSize), 0) }
	flush := func(v *Volume) error { return v.Flush(context.Background()) }
	for name, test := range map[string]struct {
		fault   func(*testbed.Cluster)
		request func(*Volume) error
		words   string
	}{
		"a read without shards":  {stop, read, "reading needs 4 shards"},
		"a flush without shards": {stop, flush, "writing needs 5 shards"},
		"a slow read":            {slow("Read"), read, "slow"},
		"a slow flush":           {slow("Append"), flush, "slow"},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				var log journal
				v := openWith(t, c, Options{Log: log.logger()})
				store(t, v, noise(1, pageSize), 0)
				test.fault(c)
				_, wait := inBackground(func() error { return test.request(v) })
				if time.Sleep(2 * time.Second); v.Stats().Waiting != "" {
					t.Errorf("a short wait is reported: %s", v.Stats().Waiting)
				}
				time.Sleep(3 * time.Second)
				if stats := v.Stats(); stats.WaitingFor != WaitShards || !strings.Contains(stats.Waiting, test.words) {
					t.Errorf("it waits for %q: %q", stats.WaitingFor, stats.Waiting)
				}
				log.want(t, "I/O is waiting.*"+test.words)
				c.SetRoute(nil)
				c.Start(0, 1, 2)
				must(t, wait())
			})
		})
	}
}

func TestOpeningSaysWhatItWaitsFor(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		store(t, openWriter(t, c), noise(1, pageSize), 0)
		c.Stop(0, 1)
		c.SetRoute(func(_ *testbed.Machine, method string) (fate testbed.Fate) {
			if method == "Headers" {
				fate.Back = 8 * time.Second
			}
			return fate
		})
		var waits Waits
		finished, wait := inBackground(func() error {
			v, err := Open(t.Context(), c.Connect(), Options{Waits: &waits})
			if err == nil {
				crash(v)
			}
			return err
		})
		time.Sleep(5 * time.Second)
		if reason, words := waits.Current(); reason != WaitShards || !strings.Contains(words, "writing needs 5 shards") {
			t.Errorf("it waits for %q: %q", reason, words)
		}
		c.Start(0, 1)
		var reasons []WaitReason
		for ; !finished(); time.Sleep(time.Second) {
			reason, _ := waits.Current()
			reasons = append(reasons, reason)
		}
		if must(t, wait()); !slices.Contains(reasons, WaitCheckpoint) || slices.Contains(reasons, "") {
			t.Errorf("it then waited for %q", reasons)
		}
	})
}

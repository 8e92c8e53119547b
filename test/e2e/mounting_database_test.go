//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

// databaseScript commits to SQLite in a loop, and logs each commit once it is acknowledged. Told to
// stop, it takes its time over a last write that it does not sync.
const databaseScript = `
trap 'sleep 3; echo "$HOSTNAME" >/data/last-write; exit' TERM
sql() { sqlite3 -bail -cmd '.timeout 120000' /data/db "PRAGMA synchronous = EXTRA; $1"; }
sql 'CREATE TABLE IF NOT EXISTS commits (id INTEGER PRIMARY KEY, pod, body, hash)'
while :; do
  if id=$(sql "WITH new(body) AS MATERIALIZED (SELECT randomblob(8000))
      INSERT INTO commits (pod, body, hash) SELECT '$HOSTNAME', body, sha3(body) FROM new RETURNING id"); then
    echo "commit $id $EPOCHREALTIME"
  fi
  sleep 0.1
done`

// databaseLog is what one pod of databaseScript has logged.
type databaseLog struct {
	pod     string
	commits int
	lastID  int
	// pauses has the time before each commit.
	pauses []time.Duration
	errors []string
}

func (l databaseLog) longestPauseSince(commits int) time.Duration {
	return slices.Max(l.pauses[commits:])
}

func (a *mountedApp) databaseLog(ctx context.Context) databaseLog {
	GinkgoHelper()
	log := databaseLog{pod: a.pod.Name}
	var previous float64
	for line := range strings.Lines(a.kubectl(ctx, "logs", a.pod.Name)) {
		var at float64
		if _, err := fmt.Sscanf(line, "commit %d %f", &log.lastID, &at); err != nil {
			log.errors = append(log.errors, line)
			continue
		}
		log.pauses = append(log.pauses, time.Duration((at-cmp.Or(previous, at))*float64(time.Second)))
		log.commits, previous = log.commits+1, at
	}
	return log
}

// awaitCommits waits until the database has gone on committing, without ever having seen an error.
func (a *mountedApp) awaitCommits(ctx context.Context) (log databaseLog) {
	GinkgoHelper()
	before := a.databaseLog(ctx).commits
	Eventually(ctx, func() int {
		log = a.databaseLog(ctx)
		Expect(log.errors).To(BeEmpty())
		return log.commits
	}).WithPolling(time.Second).Should(BeNumerically(">=", before+5))
	return log
}

// verifyDatabase checks the database's integrity, and that it holds every commit of the logs.
func (a *mountedApp) verifyDatabase(ctx context.Context, logs ...databaseLog) {
	GinkgoHelper()
	query := func(sql string) string {
		return a.mustShell(ctx, `sqlite3 -cmd '.timeout 120000' /data/db "`+sql+`"`)
	}
	Expect(query("PRAGMA integrity_check")).To(Equal("ok"))
	Expect(query("SELECT count(*) FROM commits WHERE hash != sha3(body)")).To(Equal("0"))
	for _, log := range logs {
		Expect(query(fmt.Sprintf("SELECT count(*) FROM commits WHERE pod = '%s' AND id <= %d", log.pod, log.lastID))).
			To(Equal(fmt.Sprint(log.commits)), "commits of pod %s", log.pod)
	}
}

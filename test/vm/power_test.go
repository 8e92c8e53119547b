//go:build vm

package vm

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
)

const (
	databaseCapacity = 512 * mebibyte
	clients          = 4
	// Each client commits this often before a checkpoint, and again after it.
	commitsPerStage = 25

	schema = `
CREATE EXTENSION amcheck;
CREATE TABLE commits (client int, serial int, body text, hash text, PRIMARY KEY (client, serial));
CREATE TABLE totals (client int PRIMARY KEY, total int);`
	// psql reaches the \echo only once the server has acknowledged the commit.
	transaction = `
BEGIN;
INSERT INTO commits SELECT %[1]d, %[2]d, body, md5(body) FROM (SELECT repeat(random()::text, 50) AS body) AS new;
INSERT INTO totals VALUES (%[1]d, 1) ON CONFLICT (client) DO UPDATE SET total = totals.total + 1;
COMMIT;
\echo %[2]d
`
	// cutRecord, outside the guest, tells the power cut from a crash of the kernel.
	cutRecord = "cut"
)

// canary is a file beside a shard's, whose last write only the page cache has.
var canary = shardDisk(0) + "/canary"

// record is the file, outside the guest, in which a client lists its acknowledged commits.
func record(client int) string { return fmt.Sprint("acknowledged", client) }

func acknowledged(g *guest, client int) []string { return strings.Fields(g.read(record(client))) }

// TestBeforePowerCut does not return.
func TestBeforePowerCut(t *testing.T) {
	g := newGuest(t)
	newVolume(g, databaseCapacity)
	database := newPostgres(g)
	database.create()
	database.serve()
	database.query(schema)
	g.write(canary, "synced")
	// Once for the mount, and once for the disks under it. From here on only the product's own syncs count.
	unix.Sync()
	unix.Sync()

	var running []*process
	for client := range clients {
		running = append(running, startCommitting(database, client))
	}
	awaitCommits := func() {
		var goals [clients]int
		for client := range goals {
			goals[client] = len(acknowledged(g, client)) + commitsPerStage
		}
		for client, p := range running {
			g.Eventually(func() int {
				g.Expect(p.exited).NotTo(Receive(), "a client has ended")
				return len(acknowledged(g, client))
			}).WithPolling(time.Second).Should(BeNumerically(">=", goals[client]))
		}
	}
	awaitCommits()
	database.query("CHECKPOINT") // so that some commits depend on the tables' files, and some on the log
	awaitCommits()

	g.write(cutRecord, "")
	// In place, since ext4 hurries to write out a file that was truncated.
	file, err := os.OpenFile(canary, os.O_WRONLY, 0)
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(file.WriteString("cached")).Error().NotTo(HaveOccurred())
	g.write("/proc/sysrq-trigger", "b")
	t.Fatal("the power is still on")
}

func startCommitting(database *postgres, client int) *process {
	list, err := os.Create(record(client))
	database.Expect(err).NotTo(HaveOccurred())
	defer list.Close()
	script, feed := io.Pipe()
	go func() {
		for serial := 1; ; serial++ {
			fmt.Fprintf(feed, transaction, client, serial)
		}
	}()
	command := database.client()
	command.Stdin, command.Stdout = script, list
	return database.start("clients", command)
}

func TestAfterPowerCut(t *testing.T) {
	g := newGuest(t)
	g.Expect(cutRecord).To(BeAnExistingFile(), "the guest stopped before the test cut its power")
	v := startVolume(g, databaseCapacity)
	g.Expect(g.read(canary)).To(Equal("synced"), "the page cache was not lost")
	v.generation = 1 // the first boot's
	v.mount()
	database := newPostgres(g)
	g.Expect(database.output(database.command("pg_controldata"))).To(MatchRegexp(`cluster state: +in production`))
	server := database.serve()

	for client := range clients {
		promised := acknowledged(g, client)
		stored := strings.Fields(database.query(fmt.Sprintf("SELECT serial FROM commits WHERE client = %d ORDER BY serial", client)))
		t.Logf("Client %d had %d commits acknowledged, and %d are stored", client, len(promised), len(stored))
		g.Expect(len(promised)).To(BeNumerically(">=", 2*commitsPerStage))
		// One more may have been on its way.
		g.Expect(len(stored)).To(BeElementOf(len(promised), len(promised)+1), "the commits of client %d", client)
		g.Expect(stored[:len(promised)]).To(Equal(promised))
		g.Expect(database.query(fmt.Sprint("SELECT total FROM totals WHERE client = ", client))).To(Equal(fmt.Sprint(len(stored))))
	}
	g.Expect(database.query("SELECT count(*) FROM commits WHERE hash IS DISTINCT FROM md5(body)")).To(Equal("0"))
	database.output(database.command("pg_amcheck", "--heapallindexed", "--parent-check"))
	g.stop(server, syscall.SIGINT)
	database.output(database.command("pg_checksums", "--check"))
	v.unmount()
}

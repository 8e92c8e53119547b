//go:build vm

package vm

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	. "github.com/onsi/gomega"
)

const (
	databaseDir = podDir + "/database"
	// PostgreSQL refuses to run as root.
	nobody = 65534
)

// postgres runs Debian's PostgreSQL on the mount, with page checksums.
type postgres struct {
	*guest
	programs string
}

func newPostgres(g *guest) *postgres {
	servers, err := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(servers).NotTo(BeEmpty(), "PostgreSQL is not installed")
	return &postgres{g, filepath.Dir(servers[len(servers)-1])}
}

func (p *postgres) command(program string, args ...string) *exec.Cmd {
	command := exec.Command(filepath.Join(p.programs, program), args...)
	command.Dir = "/"
	command.Env = append(os.Environ(), "PGDATA="+databaseDir, "PGHOST="+os.TempDir(), "PGDATABASE=postgres")
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	return command
}

func (p *postgres) create() {
	p.Expect(os.Chown(p.mkdir(databaseDir), nobody, nobody)).To(Succeed())
	p.output(p.command("initdb", "--data-checksums", "--no-locale", "--no-sync", "--auth", "trust", "--wal-segsize", "1"))
}

func (p *postgres) serve() *process {
	server := p.start("postgres", p.command("postgres", "-k", os.TempDir(), "-h", ""))
	p.Eventually(func() error {
		p.Expect(server.exited).NotTo(Receive(), "PostgreSQL has ended")
		return p.command("pg_isready").Run()
	}).WithPolling(2 * time.Second).Should(Succeed())
	return server
}

func (p *postgres) client(args ...string) *exec.Cmd {
	return p.command("psql", append([]string{"--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set", "ON_ERROR_STOP=1"}, args...)...)
}

func (p *postgres) query(sql string) string {
	p.t.Helper()
	return p.output(p.client("--command", sql))
}

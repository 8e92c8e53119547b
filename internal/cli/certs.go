package cli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/cli/image"
)

// certFiles is how the files of a set of certificates are named: by their holder, and then these.
type certFiles struct{ dir, certSuffix, keySuffix string }

const authorityName = "ca"

func certsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "certs --dir DIR [--nbd-host HOST,…]",
		Short: "Make or renew a volume's TLS certificates",
		Long: `Make a CA for one volume, and under it a certificate for its shards and one for
its clients: ca, shard and client, each as a .crt and a .key file. Give each
machine ca.crt and the pair for its role, and keep ca.key to yourself.

The certificates last a year. Run it again on the same directory to renew them;
the CA's key stays, so old and new certificates work together.

With --nbd-host it makes the files for 'ecvolume nbd --listen-tls' instead, named as
qemu and libnbd expect: ca, server and client, each as -cert.pem and -key.pem. They
have a CA of their own, so NBD's clients cannot reach the shards.`,
		Example: `  ecvolume certs --dir tls
  ecvolume shard --dir /srv/shard0 --listen :7420 \
    --tls-ca tls/ca.crt --tls-cert tls/shard.crt --tls-key tls/shard.key
  ecvolume status --shards $SHARDS \
    --tls-ca tls/ca.crt --tls-cert tls/client.crt --tls-key tls/client.key`,
		Args: cobra.NoArgs,
	}
	dir := cmd.Flags().String("dir", "", "the `DIR` for the files, made if it is missing")
	var hosts repeated
	cmd.Flags().Var(&hosts, "nbd-host", "the `NAMES` or IP addresses by which clients reach the NBD server")
	program.Require(cmd, "dir")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("nbd-host") && len(hosts.items()) == 0 {
			return errors.New("--nbd-host cannot be empty")
		}
		server, err := makeCerts(*dir, hosts.items(), time.Now())
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote the ca, %s and client certificates and keys to %s.\n", server, *dir)
		return err
	}
	return cmd
}

// makeCerts returns the name of the serving side.
func makeCerts(dir string, nbdHosts []string, now time.Time) (server string, err error) {
	if dir == "" {
		return "", errors.New("--dir cannot be empty")
	}
	files, server := certFiles{dir, ".crt", ".key"}, string(pki.Shard)
	issueServer := func(a *pki.Authority) (pki.KeyPair, error) { return a.Issue(pki.Shard, now) }
	if len(nbdHosts) > 0 {
		files, server = certFiles{dir, "-cert.pem", "-key.pem"}, "server"
		issueServer = func(a *pki.Authority) (pki.KeyPair, error) { return a.IssueServer(nbdHosts, now) }
	}
	authority, err := files.authority(now)
	if err != nil {
		return "", err
	}
	serverPair, serverErr := issueServer(authority)
	clientPair, clientErr := authority.Issue(pki.Client, now)
	if err := errors.Join(serverErr, clientErr); err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	if err := files.write(authorityName, authority.KeyPair()); err != nil {
		return "", err
	}
	if err := files.write(server, serverPair); err != nil {
		return "", err
	}
	return server, files.write(string(pki.Client), clientPair)
}

func (f certFiles) authority(now time.Time) (*pki.Authority, error) {
	cert, certErr := os.ReadFile(filepath.Join(f.dir, authorityName+f.certSuffix))
	key, keyErr := os.ReadFile(filepath.Join(f.dir, authorityName+f.keySuffix))
	if errors.Is(certErr, fs.ErrNotExist) && errors.Is(keyErr, fs.ErrNotExist) {
		// The volume has no id yet, and any name that no other has will do.
		return pki.NewAuthority(rand.Text(), now)
	}
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, fmt.Errorf("renewing needs both of the CA's files: %w", err)
	}
	authority, err := pki.LoadAuthority(cert, key)
	if err != nil {
		return nil, err
	}
	return authority.Renewed(now)
}

func (f certFiles) write(holder string, pair pki.KeyPair) error {
	if err := replaceFile(filepath.Join(f.dir, holder+f.keySuffix), pair.Key, 0o600); err != nil {
		return err
	}
	return replaceFile(filepath.Join(f.dir, holder+f.certSuffix), pair.Cert, 0o644)
}

func replaceFile(path string, content []byte, mode fs.FileMode) error {
	out, err := image.Replace(path, int64(len(content)), mode)
	if err != nil {
		return err
	}
	defer out.Close()
	if err := out.Put(content, 0); err != nil {
		return err
	}
	return out.Finish()
}

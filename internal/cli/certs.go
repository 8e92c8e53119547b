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

const authorityName = "ca"

func certsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "certs --dir DIR",
		Short: "Make or renew a volume's TLS certificates",
		Long: `Make a CA for one volume, and under it a certificate for its shards and one for
its clients: ca, shard and client, each as a .crt and a .key file. Give each
machine ca.crt and the pair for its role, and keep ca.key to yourself.

The certificates last a year. Run it again on the same directory to renew them;
the CA's key stays, so old and new certificates work together.`,
		Example: `  ecvolume certs --dir tls
  ecvolume shard --dir /srv/shard0 --listen :7420 \
    --tls-ca tls/ca.crt --tls-cert tls/shard.crt --tls-key tls/shard.key
  ecvolume status --shards $SHARDS \
    --tls-ca tls/ca.crt --tls-cert tls/client.crt --tls-key tls/client.key`,
		Args: cobra.NoArgs,
	}
	dir := cmd.Flags().String("dir", "", "the `DIR` for the files, made if it is missing")
	program.Require(cmd, "dir")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := makeCerts(*dir, time.Now()); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "Wrote the ca, shard and client certificates and keys to %s.\n", *dir)
		return err
	}
	return cmd
}

func makeCerts(dir string, now time.Time) error {
	if dir == "" {
		return errors.New("--dir cannot be empty")
	}
	authority, err := authorityIn(dir, now)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := writeKeyPair(filepath.Join(dir, authorityName), authority.KeyPair()); err != nil {
		return err
	}
	for _, role := range []pki.Role{pki.Shard, pki.Client} {
		pair, err := authority.Issue(role, now)
		if err != nil {
			return err
		}
		if err := writeKeyPair(filepath.Join(dir, string(role)), pair); err != nil {
			return err
		}
	}
	return nil
}

func authorityIn(dir string, now time.Time) (*pki.Authority, error) {
	cert, certErr := os.ReadFile(filepath.Join(dir, authorityName+".crt"))
	key, keyErr := os.ReadFile(filepath.Join(dir, authorityName+".key"))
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

func writeKeyPair(stem string, pair pki.KeyPair) error {
	if err := replaceFile(stem+".key", pair.Key, 0o600); err != nil {
		return err
	}
	return replaceFile(stem+".crt", pair.Cert, 0o644)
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

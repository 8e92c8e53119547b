package cli

import (
	"errors"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// transport is the flags that say how connections to shards are secured.
type transport struct {
	ca, cert, key string
	insecure      bool
}

func (t *transport) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&t.ca, "tls-ca", "", "`FILE` with the volume's CA certificate")
	flags.StringVar(&t.cert, "tls-cert", "", "`FILE` with this side's certificate")
	flags.StringVar(&t.key, "tls-key", "", "`FILE` with this side's private key")
	flags.BoolVar(&t.insecure, "insecure", false, "use plain text: whoever reaches a shard can read and destroy its data")
}

func (t *transport) credentials() (credentials.TransportCredentials, error) {
	switch {
	case t.insecure && t.ca+t.cert+t.key != "":
		return nil, errors.New("give TLS files or --insecure, not both")
	case t.insecure:
		return insecure.NewCredentials(), nil
	case t.ca == "" || t.cert == "" || t.key == "":
		return nil, errors.New("give --tls-ca, --tls-cert and --tls-key ('ecvolume certs' makes them), or --insecure")
	}
	return shardserver.TLS(shardserver.KeyFiles(t.ca, t.cert, t.key))
}

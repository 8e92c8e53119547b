package shardserver_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/go-logr/logr"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// This serves a blank shard, and makes it shard 2 of a new volume. Between machines, pass [shardserver.TLS] to both ends.
func Example() {
	must := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	dir, err := os.MkdirTemp("", "shard")
	must(err)
	defer os.RemoveAll(dir)

	store, err := shardserver.Open(dir, logr.Discard())
	must(err)
	defer store.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	server := shardserver.NewServer(store, insecure.NewCredentials())
	go func() { must(server.Serve(listener)) }()
	defer server.Stop()

	conn, err := shardserver.Dial(listener.Addr().String(), insecure.NewCredentials())
	must(err)
	defer conn.Close()
	client := shardserver.NewClient(conn, shardserver.Identity{
		Target: shardserver.Target{Volume: shardserver.NewVolumeID(), Index: 2, Incarnation: 1},
		Code:   shardserver.Code{N: 6, K: 4, T: 2},
	})

	ctx := context.Background()
	state, err := client.Status(ctx)
	must(err)
	fmt.Println("blank:", state.Blank())

	must(client.Join(ctx))
	state, err = client.Status(ctx)
	must(err)
	fmt.Println("blank:", state.Blank(), "index:", state.Index, "admitted:", state.Admitted)
	// Output:
	// blank: true
	// blank: false index: 2 admitted: false
}

// Command loop serves a volume as a loop device, as an attachment does, for
// benchmarks. It takes the shards' addresses, prints the device's path, and
// runs until it is killed.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/go-logr/logr"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: loop HOST:PORT,HOST:PORT,…")
	}
	log.Fatal(serve(strings.Split(os.Args[1], ",")))
}

func serve(addresses []string) error {
	set, err := shardset.Dial(shardset.Config{Addresses: addresses, Credentials: insecure.NewCredentials()})
	if err != nil {
		return err
	}
	v, err := volume.Open(context.Background(), set, volume.Options{})
	if err != nil {
		return err
	}
	v.LimitMemory()
	disk, err := blockdev.NewDisk("ecvolume-bench")
	if err != nil {
		return err
	}
	defer disk.Close()
	server, err := blockdev.NewServer(disk.Files, logr.Discard())
	if err != nil {
		return err
	}
	server.Start(v)
	path, err := disk.Attach()
	if err != nil {
		return err
	}
	fmt.Println(path)
	<-v.Done()
	return v.Err()
}

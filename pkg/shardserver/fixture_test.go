package shardserver

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"testing"

	"github.com/go-logr/logr"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

var (
	testShard = Identity{
		Target: Target{Volume: VolumeID{1, 2, 3}, Index: 1, Incarnation: 7},
		Code:   Code{N: 6, K: 4, T: 2, Coefficients: []byte{9}},
	}
	testCaller    = caller{Target: testShard.Target}
	testAuthority = Authority{Ballot: Ballot{Epoch: 5}, Roster: Roster{1, 7, 1, 1, 1, 1}}
	testSegment   = SegmentID{Epoch: 5, Number: 1}
)

const testSubSymbols = 4

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func listen(t testing.TB, store *Store, creds credentials.TransportCredentials) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := NewServer(store, creds)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return listener.Addr().String()
}

func connect(t testing.TB, address string, creds credentials.TransportCredentials) Client {
	t.Helper()
	conn, err := Dial(address, creds)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return NewClient(conn, testShard)
}

// serve starts a shard on a directory, behind a real socket.
func serve(t testing.TB, dir vfs.Dir) Client {
	t.Helper()
	store, err := OpenDir(dir, logr.Discard())
	must(t, err)
	return connect(t, listen(t, store, insecure.NewCredentials()), insecure.NewCredentials())
}

func admitted(t testing.TB, dir vfs.Dir) Client {
	t.Helper()
	c := serve(t, dir)
	must(t, c.Join(t.Context()))
	must(t, c.Admit(t.Context(), testAuthority, 1, []byte("first")))
	return c
}

func realDir(t testing.TB, path string) vfs.Dir {
	t.Helper()
	dir, err := vfs.OpenDir(path)
	must(t, err)
	t.Cleanup(func() { _ = dir.Close() })
	return dir
}

// makeRecords returns consecutive records from the start of a segment.
func makeRecords(subSymbolSizes ...int) (records []Record) {
	random, offset := rand.NewChaCha8([32]byte{}), int64(0)
	for _, size := range subSymbolSizes {
		block := make([]byte, size*testSubSymbols)
		_, _ = random.Read(block)
		stripe := Stripe{Offset: offset, SubSymbolSize: size, Checksums: make([]uint32, 6), Descriptor: []byte("descriptor")}
		stripe.Checksums[testShard.Index] = Checksum(block)
		records, offset = append(records, Record{stripe, block}), endOf(Record{Stripe: stripe})
	}
	return records
}

func endOf(r Record) int64 { return r.Stripe.Layout().End(testSubSymbols) }

// readBack returns the error of reading part of a record's block, and fails the test on wrong bytes.
func readBack(t testing.TB, c Client, r Record, from, to int) error {
	t.Helper()
	reads := []BlockRead{{Segment: testSegment, Layout: r.Stripe.Layout(), From: from, Into: make([]byte, to-from)}}
	must(t, c.Read(t.Context(), reads))
	if reads[0].Err == nil && !bytes.Equal(reads[0].Into, r.Block[from:to]) {
		t.Fatalf("bytes %d to %d of the block at %d are wrong", from, to, r.Stripe.Offset)
	}
	return reads[0].Err
}

func inventory(t testing.TB, c Client) State {
	t.Helper()
	state, err := c.Inventory(t.Context())
	must(t, err)
	return state
}

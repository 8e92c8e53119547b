package shardserver

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
)

func admittedStore(t testing.TB) *Store {
	t.Helper()
	store, err := OpenDir(realDir(t, t.TempDir()), logr.Discard())
	must(t, err)
	must(t, store.join(testShard))
	must(t, store.admit(testCaller, testAuthority, 1, []byte("first")))
	return store
}

// useBulkCalls appends, fills and reads, and has each refused too.
func useBulkCalls(t *testing.T, c Client) {
	t.Helper()
	records := makeRecords(64, 1<<20, 4160, 64)
	must(t, c.Append(t.Context(), testAuthority, testSegment, records[:2]...))
	must(t, c.Fill(t.Context(), testSegment, records[2]))
	wantError(t, c.Append(t.Context(), Authority{Roster: testAuthority.Roster}, testSegment, records[3]), ErrFenced)
	wantError(t, c.Fill(t.Context(), SegmentID{Epoch: 5, Number: 2}, records[3]), ErrMissing)

	// What fails in the middle of a request must not shift what follows it.
	var reads []BlockRead
	order := []int{1, 3, 0, 2}
	for _, i := range order {
		reads = append(reads, BlockRead{Segment: testSegment, Layout: records[i].Stripe.Layout(), From: 1, Into: make([]byte, len(records[i].Block)-1)})
	}
	must(t, c.Read(t.Context(), reads))
	for j, i := range order {
		if i == 3 {
			wantError(t, reads[j].Err, ErrMissing)
		} else if reads[j].Err != nil || !bytes.Equal(reads[j].Into, records[i].Block[1:]) {
			t.Fatalf("record %d read back wrong: %v", i, reads[j].Err)
		}
	}
}

func TestLanesAloneCarryBulkCalls(t *testing.T) {
	ca, err := pki.NewAuthority("a", time.Now())
	must(t, err)
	secured := func(role pki.Role) credentials.TransportCredentials {
		pair, err := ca.Issue(role, time.Now())
		must(t, err)
		creds, err := TLS(func() (KeyPair, error) { return pair, nil })
		must(t, err)
		return creds
	}
	t.Run("plain", func(t *testing.T) { useLanesAlone(t, insecure.NewCredentials(), insecure.NewCredentials()) })
	t.Run("TLS", func(t *testing.T) { useLanesAlone(t, secured(pki.Shard), secured(pki.Client)) })
}

func useLanesAlone(t *testing.T, shard, client credentials.TransportCredentials) {
	conn, err := Dial(listen(t, admittedStore(t), shard), client)
	must(t, err)
	defer conn.lanes.close()
	must(t, conn.rpcConn.Close())
	c := NewClient(conn, testShard)
	useBulkCalls(t, c)

	var readers sync.WaitGroup
	for range 4 * maxLanes {
		readers.Go(func() {
			if err := c.Read(t.Context(), []BlockRead{{Segment: testSegment}}); err != nil {
				t.Error(err)
			}
		})
	}
	readers.Wait()
	if open := len(conn.lanes.idle); open > maxLanes {
		t.Fatalf("%d lanes are open", open)
	}
}

func TestAServerWithoutLanesIsReachedByGRPC(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer(grpc.MaxRecvMsgSize(maxMessageSize))
	Register(server, admittedStore(t))
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	useBulkCalls(t, connect(t, listener.Addr().String(), insecure.NewCredentials()))
}

func TestABrokenLaneCostsNoError(t *testing.T) {
	c := admitted(t, realDir(t, t.TempDir()))
	must(t, c.Append(t.Context(), testAuthority, testSegment))
	c.lanes.idle[0].close()
	useBulkCalls(t, c)
}

func TestNoLaneIsDialedToAnUnreachableShard(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	conn, err := Dial(listener.Addr().String(), insecure.NewCredentials())
	must(t, err)
	defer func() { _ = conn.Close() }()
	c := NewClient(conn, testShard)
	if _, err := c.Status(t.Context()); err == nil {
		t.Fatal("a closed port answered")
	}
	// gRPC fails the call a moment before it publishes its new state.
	conn.rpcConn.(*grpc.ClientConn).WaitForStateChange(t.Context(), connectivity.Connecting)
	if c.Append(t.Context(), testAuthority, testSegment) == nil || !c.lanes.failed.IsZero() {
		t.Fatal("a lane was dialed")
	}
}

func TestACallToASilentShardCanBeGivenUp(t *testing.T) {
	for name, giveUp := range map[string]func(*Conn, context.CancelFunc){
		"by its context": func(_ *Conn, cancel context.CancelFunc) { cancel() },
		"by closing":     func(conn *Conn, _ context.CancelFunc) { _ = conn.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			must(t, err)
			defer func() { _ = listener.Close() }()
			conn, err := Dial(listener.Addr().String(), insecure.NewCredentials())
			must(t, err)
			defer func() { _ = conn.Close() }()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			result := make(chan error)
			go func() { result <- NewClient(conn, testShard).Append(ctx, testAuthority, testSegment) }()

			silent, err := listener.Accept()
			must(t, err)
			defer func() { _ = silent.Close() }()
			_, err = io.ReadFull(silent, make([]byte, len(lanePreface)+frameHeaderSize))
			must(t, err)
			giveUp(conn, cancel)
			if <-result == nil {
				t.Fatal("an append that nobody answered succeeded")
			}
		})
	}
}

func TestAShardHangsUpOnABadFrameAndStopsBesideSilentClients(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := NewServer(admittedStore(t), insecure.NewCredentials())
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	send := func(data []byte) net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = conn.Write(data)
		must(t, err)
		return conn
	}
	header := func(kind frameKind, messageSize, bulkSize uint32) []byte {
		return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(append([]byte(lanePreface), byte(kind)), messageSize), bulkSize)
	}
	send(nil)
	send([]byte(lanePreface))
	for _, bad := range [][]byte{
		header(0, 0, 0), header(replyFrame, 0, 0), append(header(readFrame, 1, 0), 0xff),
		header(appendFrame, 1, maxMessageSize), header(appendFrame, 1<<31, 1<<31),
	} {
		if answer, err := io.ReadAll(send(bad)); err != nil || len(answer) > 0 {
			t.Errorf("%q was answered with %q, %v", bad, answer, err)
		}
	}
}

// FuzzLane checks that whatever a shard says on a lane is whole frames.
func FuzzLane(f *testing.F) {
	var seed bytes.Buffer
	c, records := Client{shard: testShard}, makeRecords(64)
	must(f, (&lane{out: &seed}).send(fillFrame, c.fillRequest(testSegment, records), records[0].Block))
	must(f, (&lane{out: &seed}).send(readFrame, c.readRequest([]BlockRead{{Segment: testSegment, Layout: records[0].Stripe.Layout(), Into: records[0].Block}})))
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, requests []byte) {
		store, err := OpenDir(faultfs.New(1, 1<<30).Mount(), logr.Discard())
		must(t, err)
		must(t, store.join(testShard))
		var answers bytes.Buffer
		server, served, count := newLaneServer(store, nil), &lane{in: bufio.NewReader(bytes.NewReader(requests)), out: &answers}, 0
		for server.answer(served) == nil {
			count++
		}
		client := &lane{in: bufio.NewReader(&answers)}
		for range count {
			answer, err := client.receive()
			must(t, err)
			_, err = client.in.Discard(answer.bulkSize)
			must(t, err)
		}
		_, err = client.receive()
		wantError(t, err, io.EOF)
	})
}

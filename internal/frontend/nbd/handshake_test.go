package nbd

import (
	"context"
	"encoding/hex"
	"net"
	"os"
	"strings"
	"testing"
)

var defaultExport = make([]byte, 6)

func TestGoDescribesTheExport(t *testing.T) {
	for flags, opts := range map[string]Options{"096d": {}, "0107": {ReadOnly: true}} {
		path, _ := serve(t, newMemory(0x12000), opts)
		c := greet(t, path, flagFixedNewstyle)
		for _, opt := range []option{optInfo, optGo} {
			c.send(appendOption(nil, opt, []byte{0, 0, 0, 0, 0, 2, 0, infoBlockSize, 0, 99}))
			for _, want := range []string{"0000" + "0000000000012000" + flags, "0003" + "00000001" + "00001000" + "02000000"} {
				if got := hex.EncodeToString(c.expectOptionReply(repInfo)); got != want {
					t.Errorf("got information %s, want %s", got, want)
				}
			}
			c.expectOptionReply(repAck)
		}
		c.read(0, 1)
	}
}

func TestExportNameIsPaddedForOldClients(t *testing.T) {
	path, _ := serve(t, newMemory(4096), Options{})
	c := greet(t, path, 0)
	c.send(appendOption(nil, optExportName, nil))
	if got, want := hex.EncodeToString(c.receive(134)), "0000000000001000096d"+strings.Repeat("00", 124); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	c.read(0, 1)
}

func TestHandshakeGoesOnAfterARefusal(t *testing.T) {
	path, _ := serve(t, newMemory(4096), Options{})
	c := greet(t, path, flagFixedNewstyle)
	for _, bad := range []struct {
		opt  option
		data []byte
		want optionReply
	}{
		{optStartTLS, nil, repErrPolicy},
		{optStructuredReply, []byte{0}, repErrInvalid},
		{optSetMetaContext, metaContextRequest("", allocationContext), repErrInvalid},
		{optListMetaContext, nil, repErrInvalid},
		{optListMetaContext, []byte{0, 0, 0, 0, 255, 255, 255, 255}, repErrInvalid},
		{optListMetaContext, []byte{0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2, 'x'}, repErrInvalid},
		{optListMetaContext, metaContextRequest("other"), repErrUnknown},
		{999, []byte("data"), repErrUnsupported},
		{optList, []byte{0}, repErrInvalid},
		{optGo, nil, repErrInvalid},
		{optGo, []byte{255, 255, 255, 255, 0, 0}, repErrInvalid},
		{optGo, []byte{0, 0, 0, 0, 0, 1}, repErrInvalid},
		{optGo, []byte{0, 0, 0, 1, 'x', 0, 0}, repErrUnknown},
		{optGo, make([]byte, maxOptionData+1), repErrTooBig},
		{optGrow, []byte{1}, repErrInvalid},
		{optGrow, []byte{128, 0, 0, 0, 0, 0, 0, 0}, repErrInvalid},
	} {
		c.send(appendOption(nil, bad.opt, bad.data))
		c.expectOptionReply(bad.want)
	}
	c.send(appendOption(nil, optList, nil))
	if name := c.expectOptionReply(repServer); string(name) != "\x00\x00\x00\x00" {
		t.Errorf("the list holds %q", name)
	}
	c.expectOptionReply(repAck)
	c.send(appendOption(nil, optAbort, nil))
	c.expectOptionReply(repAck)
	c.expectHangUp()
}

func TestHandshakeEndsAtOnceWhenItCannotGoOn(t *testing.T) {
	path, _ := serve(t, newMemory(4096), Options{})
	greet(t, path, 1<<2).expectHangUp()

	for _, bad := range [][]byte{make([]byte, optionHeaderSize), appendOption(nil, optExportName, []byte("other"))} {
		c := greet(t, path, flagFixedNewstyle)
		c.send(bad)
		c.expectHangUp()
	}

	c := greet(t, path, flagFixedNewstyle)
	c.send([]byte("IHAVEOPT\x00\x00\x00\x07\xff\xff\xff\xff"))
	c.expectOptionReply(repErrTooBig)
	c.expectHangUp()
}

func TestConnectionsAreLimited(t *testing.T) {
	path, _ := serve(t, newMemory(4096), Options{})
	for range maxConnections {
		connect(t, path)
	}
	open(t, path).expectHangUp()
}

func TestGrowReachesConnectedClients(t *testing.T) {
	path, _ := serve(t, newMemory(4096), Options{GrowthNote: func(context.Context) []byte { return []byte("note") }})
	c := connect(t, path)
	c.expect(eINVAL, request{command: cmdRead, offset: 4096, length: 1}, nil)
	if note, err := Grow(t.Context(), path, 8192); err != nil || string(note) != "note" {
		t.Fatalf("growing gave %q, %v", note, err)
	}
	c.read(4096, 4096)
	if _, err := Grow(t.Context(), path, 4096); err == nil || err.Error() != "no such size" {
		t.Errorf("shrinking gave %v, want the device's error", err)
	}

	path, _ = serve(t, newMemory(4096), Options{ReadOnly: true})
	if _, err := Grow(t.Context(), path, 8192); err == nil {
		t.Error("a read-only export grew")
	}
}

func TestListenReplacesOnlyAStaleSocket(t *testing.T) {
	path := socketPath(t)
	refused := func(path, why string) {
		t.Helper()
		if _, err := Listen(t.Context(), path); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("got %v, want %q", err, why)
		}
	}
	refused(path+strings.Repeat("x", maxSocketPath), "longer than")
	for _, address := range []string{"localhost:10809", ":10809", "[::1]:10809", "nbd://localhost/"} {
		refused(address, "network address")
	}
	must(t, os.WriteFile(path, nil, 0o600))
	refused(path, "not a socket")
	must(t, os.Remove(path))

	first, err := Listen(t.Context(), path)
	must(t, err)
	refused(path, "another server")
	unix, ok := first.(*net.UnixListener)
	if !ok {
		t.Fatalf("the listener is a %T", first)
	}
	unix.SetUnlinkOnClose(false)
	must(t, first.Close())

	second, err := Listen(t.Context(), path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("the socket's mode is %v", info.Mode())
	}
	must(t, second.Close())
}

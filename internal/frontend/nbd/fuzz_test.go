package nbd

import (
	"bytes"
	"crypto/tls"
	"net"
	"testing"
)

// script is a client that sends fixed bytes and ignores the answers.
type script struct {
	net.Conn
	input   *bytes.Reader
	address net.Addr
}

func (s script) Read(p []byte) (int, error) { return s.input.Read(p) }
func (script) Write(p []byte) (int, error)  { return len(p), nil }
func (s script) LocalAddr() net.Addr        { return s.address }
func (script) Close() error                 { return nil }

// FuzzConnection checks that no input panics, hangs, reaches past the end of
// the device or keeps a buffer, or gets round TLS.
func FuzzConnection(f *testing.F) {
	flags := be.AppendUint32(nil, flagFixedNewstyle)
	session := appendOption(appendOption(bytes.Clone(flags), optList, nil), optGo, defaultExport)
	session = append(request{command: cmdWrite, flags: cmdFlagFUA, offset: 3, length: 4}.appendTo(session), "data"...)
	for _, c := range []command{cmdRead, cmdTrim, cmdWriteZeroes, cmdFlush, cmdDisconnect} {
		session = request{command: c, offset: 1, length: 100}.appendTo(session)
	}
	f.Add(session)
	session = appendOption(appendOption(bytes.Clone(flags), optStructuredReply, nil), optListMetaContext, metaContextRequest("", allocationNamespace))
	session = appendOption(appendOption(session, optSetMetaContext, metaContextRequest("", "x:y", allocationContext)), optGo, defaultExport)
	session = append(request{command: cmdWrite, offset: 3, length: 4}.appendTo(session), "da\x00a"...)
	for _, r := range []request{{command: cmdRead, flags: cmdFlagDF}, {command: cmdBlockStatus}, {command: cmdBlockStatus, flags: cmdFlagOneExtent}} {
		r.length = 100
		session = r.appendTo(session)
	}
	f.Add(session)
	f.Add(appendOption(appendOption(bytes.Clone(flags), optGo, defaultExport), optStartTLS, nil))
	f.Add(appendOption(bytes.Clone(flags), optGrow, be.AppendUint64(nil, 8192)))
	f.Add(request{command: cmdWrite, length: 1 << 31}.appendTo(appendOption(flags, optExportName, nil)))

	buffers := newArena(maxPayload, maxRequests)
	f.Fuzz(func(t *testing.T, input []byte) {
		server := &Server{device: newMemory(4096), arena: buffers}
		_ = server.serveConn(t.Context(), script{input: bytes.NewReader(input), address: &net.UnixAddr{Net: "unix"}})

		// No script can complete a TLS handshake, so none may get as far as the device, which is nil.
		server = &Server{Options: Options{TLS: &tls.Config{}}, arena: buffers}
		_ = server.serveConn(t.Context(), script{input: bytes.NewReader(input), address: &net.TCPAddr{}})
		if buffers.loans != 0 || len(buffers.lent) != 0 {
			t.Fatalf("%d buffers were never given back", buffers.loans)
		}
	})
}

// FuzzMetaContextRequest checks that what is accepted has just one encoding.
func FuzzMetaContextRequest(f *testing.F) {
	f.Add(metaContextRequest(""))
	f.Add(metaContextRequest("name", allocationContext, ""))
	f.Fuzz(func(t *testing.T, data []byte) {
		if name, queries, ok := parseMetaContextRequest(data); ok && !bytes.Equal(metaContextRequest(name, queries...), data) {
			t.Errorf("read as %q and %q", name, queries)
		}
	})
}

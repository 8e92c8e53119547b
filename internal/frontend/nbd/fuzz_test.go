package nbd

import (
	"bytes"
	"net"
	"testing"
)

// script is a client that sends fixed bytes and ignores the answers.
type script struct {
	net.Conn
	input *bytes.Reader
}

func (s script) Read(p []byte) (int, error) { return s.input.Read(p) }
func (script) Write(p []byte) (int, error)  { return len(p), nil }
func (script) Close() error                 { return nil }

// FuzzConnection checks that no input panics, hangs, reaches past the end of
// the device or keeps a buffer.
func FuzzConnection(f *testing.F) {
	flags := be.AppendUint32(nil, flagFixedNewstyle)
	session := appendOption(appendOption(bytes.Clone(flags), optList, nil), optGo, defaultExport)
	session = append(request{command: cmdWrite, flags: cmdFlagFUA, offset: 3, length: 4}.appendTo(session), "data"...)
	for _, c := range []command{cmdRead, cmdTrim, cmdWriteZeroes, cmdFlush, cmdDisconnect} {
		session = request{command: c, offset: 1, length: 100}.appendTo(session)
	}
	f.Add(session)
	f.Add(appendOption(bytes.Clone(flags), optGrow, be.AppendUint64(nil, 8192)))
	f.Add(request{command: cmdWrite, length: 1 << 31}.appendTo(appendOption(flags, optExportName, nil)))

	buffers := newArena(maxPayload, maxRequests)
	f.Fuzz(func(t *testing.T, input []byte) {
		server := &Server{device: newMemory(4096), arena: buffers}
		_ = server.serveConn(t.Context(), script{input: bytes.NewReader(input)})
		if buffers.loans != 0 || len(buffers.lent) != 0 {
			t.Fatalf("%d buffers were never given back", buffers.loans)
		}
	})
}

package nbd

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

func metaContextRequest(name string, queries ...string) []byte {
	b := be.AppendUint32(append(be.AppendUint32(nil, uint32(len(name))), name...), uint32(len(queries)))
	for _, query := range queries {
		b = append(be.AppendUint32(b, uint32(len(query))), query...)
	}
	return b
}

func structuredClient(t *testing.T, device Device) client {
	path, _ := serve(t, device, Options{})
	c := greet(t, path, flagFixedNewstyle|flagNoZeroes)
	c.send(appendOption(nil, optStructuredReply, nil))
	c.expectOptionReply(repAck)
	return c
}

// expectContexts takes the id that the one context should come with, or "" if it should not come.
func (c client) expectContexts(id string, opt option, queries ...string) {
	c.t.Helper()
	c.send(appendOption(nil, opt, metaContextRequest("", queries...)))
	if id != "" {
		if got := c.expectOptionReply(repMetaContext); string(got) != id+"base:allocation" {
			c.t.Errorf("%q gave the context %q", queries, got)
		}
	}
	c.expectOptionReply(repAck)
}

// expectChunk takes a reply's type and payload in hexadecimal.
func (c client) expectChunk(r request, want string) {
	c.t.Helper()
	r.cookie = 7
	c.send(r.appendTo(nil))
	header := c.receive(chunkHeaderSize)
	if hex.EncodeToString(header[:6]) != "668e33ef0001" || be.Uint64(header[8:]) != r.cookie {
		c.t.Fatalf("%+v gave the header %x", r, header)
	}
	if got := hex.EncodeToString(append(header[6:8:8], c.receive(int(be.Uint32(header[16:])))...)); got != strings.ReplaceAll(want, " ", "") {
		c.t.Errorf("%+v gave %s, want %s", r, got, want)
	}
}

const invalidChunk = "8001 00000016 0000"

func TestStructuredRepliesTellDataFromHoles(t *testing.T) {
	c := structuredClient(t, newMemory(1<<20))
	c.expectContexts("\x00\x00\x00\x01", optSetMetaContext, "other:thing", allocationContext)
	c.expectContexts("\x00\x00\x00\x00", optListMetaContext)
	c.expectContexts("\x00\x00\x00\x00", optListMetaContext, "base:")
	c.expectContexts("", optListMetaContext, "other:")
	c.send(appendOption(nil, optExportName, nil))
	if flags := be.Uint16(c.receive(10)[8:]); flags&flagSendDF == 0 {
		t.Errorf("the flags are %#x", flags)
	}
	c.write(0x10, []byte{1, 2, 3})
	c.write(firstWindow-1, []byte{4, 5})

	for r, want := range map[request]string{
		{command: cmdRead, flags: cmdFlagDF, offset: 0xf, length: 3}: "0001 000000000000000f 000102",
		{command: cmdRead}: "0000",
		{command: cmdRead, offset: 1 << 20, length: 1}: invalidChunk,

		{command: cmdBlockStatus, length: 1 << 20}:                                      "0005 00000001 00000010 00000003 00000003 00000000 0003ffec 00000003 00000002 00000000 000bffff 00000003",
		{command: cmdBlockStatus, offset: 0x11, length: 1}:                              "0005 00000001 00000001 00000000",
		{command: cmdBlockStatus, flags: cmdFlagOneExtent, offset: 0x10, length: 0x100}: "0005 00000001 00000003 00000000",
		{command: cmdBlockStatus}:                                                       invalidChunk,
		{command: cmdBlockStatus, offset: 1, length: 1 << 20}:                           invalidChunk,
		{command: cmdBlockStatus, flags: cmdFlagDF, length: 1}:                          invalidChunk,
	} {
		c.expectChunk(r, want)
	}
}

func TestAFailedStructuredReadCarriesNoData(t *testing.T) {
	device := newMemory(4096)
	device.before = func(context.Context) error { return errors.New("lost") }
	c := structuredClient(t, device)
	c.send(appendOption(nil, optExportName, nil))
	c.receive(10)
	c.expectChunk(request{command: cmdRead, length: 100}, "8001 00000005 0000")
	c.expectChunk(request{command: cmdRead}, "0000")
}

func TestOnlyTheLastSelectionOfContextsCounts(t *testing.T) {
	for last, reply := range map[string]optionReply{
		string(metaContextRequest("")): repAck, string(metaContextRequest("", "base:")): repAck,
		"": repErrInvalid, strings.Repeat("x", maxOptionData+1): repErrTooBig,
	} {
		c := structuredClient(t, newMemory(4096))
		c.expectContexts("\x00\x00\x00\x01", optSetMetaContext, allocationContext)
		c.send(appendOption(nil, optSetMetaContext, []byte(last)))
		c.expectOptionReply(reply)
		c.send(appendOption(nil, optExportName, nil))
		c.receive(10)
		c.expectChunk(request{command: cmdBlockStatus, length: 1}, invalidChunk)
	}
}

// striped models a volume of any size with data in the first page of every period.
type striped struct {
	Device
	period                int64
	calls, widest, ranges int64
}

func (s *striped) Allocated(off, length int64) (ranges []volume.Range) {
	for at := (off + s.period - 1) / s.period * s.period; at < off+length; at += s.period {
		ranges = append(ranges, volume.Range{Offset: at, Length: min(4096, off+length-at)})
	}
	s.calls, s.widest, s.ranges = s.calls+1, max(s.widest, length), s.ranges+int64(len(ranges))
	return ranges
}

func TestBlockStatusIsBoundedAt16TiB(t *testing.T) {
	const data, hole = "\x00\x00\x10\x00\x00\x00\x00\x00", "\x00\x00\x10\x00\x00\x00\x00\x03"
	for _, c := range []struct {
		period, maxRanges int64
		flags             uint16
		want              string
	}{
		{period: 16 << 40, want: "\xff\xff\xff\xff\x00\x00\x00\x03"},
		{period: 4096, maxRanges: 1 << 20, want: "\xff\xff\xff\xff\x00\x00\x00\x00"},
		{period: 8192, maxRanges: 2 * maxExtents, want: strings.Repeat(data+hole, maxExtents/2)},
		{period: 8192, maxRanges: 32, flags: cmdFlagOneExtent, want: data},
	} {
		device, r := &striped{period: c.period}, request{flags: c.flags, offset: 16<<40 - 1<<32, length: math.MaxUint32}
		if got := describeAllocation(device, r, make([]byte, extentsRoom(r))); !bytes.Equal(got, []byte(c.want)) {
			t.Errorf("with a period of %d, got %d bytes: %.32x", c.period, len(got), got)
		}
		if device.calls > 72 || device.widest > 64<<20 || device.ranges > c.maxRanges {
			t.Errorf("one request cost %+v", device)
		}
	}
}

package nbd

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
)

func TestOnlyFlushFUAAndGoodbyeMakeWritesDurable(t *testing.T) {
	device := newMemory(8)
	path, _ := serve(t, device, Options{})
	c := connect(t, path)
	for _, step := range []struct {
		request
		payload, read, durable string
	}{
		{request{command: cmdWrite, length: 8}, "abcdefgh", "abcdefgh", ""},
		{request{command: cmdFlush}, "", "abcdefgh", "abcdefgh"},
		{request{command: cmdTrim, offset: 1, length: 1}, "", "a\x00cdefgh", "abcdefgh"},
		{request{command: cmdWrite, flags: cmdFlagFUA, offset: 1, length: 1}, "B", "aBcdefgh", "aBcdefgh"},
		{request{command: cmdTrim, flags: cmdFlagFUA, offset: 7, length: 1}, "", "aBcdefg\x00", "aBcdefg\x00"},
		{request{command: cmdWriteZeroes, flags: cmdFlagFUA | cmdFlagNoHole, length: 1}, "", "\x00Bcdefg\x00", "\x00Bcdefg\x00"},
		{request{command: cmdWriteZeroes, flags: cmdFlagFastZero, offset: 2, length: 1}, "", "\x00B\x00defg\x00", "\x00Bcdefg\x00"},
		{request{command: cmdWrite, offset: 8}, "", "\x00B\x00defg\x00", "\x00Bcdefg\x00"},
	} {
		c.expect(success, step.request, []byte(step.payload))
		if read, durable := c.read(0, 8), device.flushed(); string(read) != step.read || string(durable) != step.durable {
			t.Fatalf("after %+v: read %q and %q is durable", step, read, durable)
		}
	}

	last := append(request{command: cmdWrite, length: 8}.appendTo(nil), "farewell"...)
	c.send(request{command: cmdDisconnect}.appendTo(last))
	if _, result := c.reply(); result != success {
		t.Errorf("the write before the goodbye gave error %d", result)
	}
	c.expectHangUp()
	if got := device.flushed(); string(got) != "farewell" {
		t.Errorf("%q is durable after the goodbye", got)
	}
}

func TestBadRequestsChangeNothing(t *testing.T) {
	path, _ := serve(t, newMemory(8), Options{})
	c := connect(t, path)
	c.write(0, []byte("original"))
	for r, want := range map[request]errno{
		{command: cmdRead, offset: 1, length: 8}:               eINVAL,
		{command: cmdRead, offset: math.MaxUint64, length: 2}:  eINVAL,
		{command: cmdRead, length: math.MaxUint32}:             eINVAL,
		{command: cmdRead, flags: 1 << 2, length: 1}:           eINVAL,
		{command: cmdTrim, length: 9}:                          eINVAL,
		{command: cmdWrite, flags: cmdFlagNoHole, length: 1}:   eINVAL,
		{command: cmdWrite, offset: 7, length: 2}:              eNOSPC,
		{command: cmdWrite, offset: math.MaxUint64, length: 2}: eNOSPC,
		{command: cmdWriteZeroes, length: math.MaxUint32}:      eNOSPC,
		{command: 99, length: 1}:                               eINVAL,
	} {
		var payload []byte
		if r.command == cmdWrite {
			payload = make([]byte, r.length)
		}
		c.expect(want, r, payload)
	}
	c.expect(eINVAL, request{command: cmdWrite, length: maxPayload + 1}, nil)
	c.expectHangUp()

	c = connect(t, path)
	c.send(make([]byte, requestSize))
	c.expectHangUp()

	c = connect(t, path)
	c.send(append(request{command: cmdWrite, length: 8}.appendTo(nil), "torn"...))
	must(t, c.Close())

	if got := connect(t, path).read(0, 8); string(got) != "original" {
		t.Errorf("the device holds %q", got)
	}
}

func TestReadOnlyRefusesChanges(t *testing.T) {
	path, _ := serve(t, newMemory(8), Options{ReadOnly: true})
	c := connect(t, path)
	c.expect(ePERM, request{command: cmdWrite, length: 1}, []byte{1})
	c.expect(ePERM, request{command: cmdTrim, length: 1}, nil)
	c.expect(ePERM, request{command: cmdWriteZeroes, length: 1}, nil)
	c.expect(success, request{command: cmdFlush}, nil)
}

func TestDeviceErrorsCarryNoData(t *testing.T) {
	device := newMemory(8)
	device.before = func(context.Context) error { return errors.New("broken") }
	path, _ := serve(t, device, Options{})
	c := connect(t, path)
	c.expect(eIO, request{command: cmdRead, length: 8}, nil)
	c.expect(eIO, request{command: cmdWrite, length: 1}, []byte{1})
	c.expect(eIO, request{command: cmdFlush}, nil)
}

func TestPipelinedReadsOfAllSizesKeepTheirData(t *testing.T) {
	path, _ := serve(t, newMemory(maxPayload), Options{})
	c := connect(t, path)
	want := make([]byte, maxPayload)
	source := rand.NewChaCha8([32]byte{})
	_, _ = source.Read(want)
	c.write(0, want)

	random := rand.New(source)
	requests := make([]request, 2*maxRequests)
	var stream []byte
	for i := range requests {
		length := 1 + random.IntN(1<<random.IntN(21))
		if i == maxRequests {
			length = maxPayload
		}
		requests[i] = request{cookie: uint64(i), offset: uint64(random.IntN(maxPayload - length + 1)), length: uint32(length)}
		stream = requests[i].appendTo(stream)
	}
	c.send(stream)
	for range requests {
		cookie, result := c.reply()
		r := requests[cookie]
		if result != success || !bytes.Equal(c.receive(int(r.length)), want[r.offset:][:r.length]) {
			t.Fatalf("%+v gave error %d or other bytes", r, result)
		}
	}
}

// stalled serves count reads from a device that waits for release, and
// reports how many of them reached it.
func stalled(ctx context.Context, t *testing.T, count int, length uint32) (c client, release chan struct{}, arrived int) {
	release = make(chan struct{})
	arrivals := make(chan struct{}, count)
	device := newMemory(int(length))
	device.before = func(ctx context.Context) error {
		arrivals <- struct{}{}
		select {
		case <-release:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	near, far := net.Pipe()
	go func() { _ = NewServer(device, Options{}).serveConn(ctx, far) }()
	c = client{t, near}
	c.receive(greetingSize)
	c.send(appendOption(be.AppendUint32(nil, flagNoZeroes), optExportName, nil))
	c.receive(10)
	c.send(bytes.Repeat(request{length: length}.appendTo(nil), count))
	synctest.Wait()
	return c, release, len(arrivals)
}

func TestRequestsPastTheLimitsWait(t *testing.T) {
	for length, limit := range map[uint32]int{512: maxRequests, maxPayload / 4: 4} {
		synctest.Test(t, func(t *testing.T) {
			c, release, arrived := stalled(t.Context(), t, limit+3, length)
			if arrived != limit {
				t.Errorf("%d reads of %d bytes ran at once, want %d", arrived, length, limit)
			}
			close(release)
			for range limit + 3 {
				c.reply()
				c.receive(int(length))
			}
		})
	}
}

func TestShutdownLetsRequestsFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, shutDown := context.WithCancel(t.Context())
		c, release, _ := stalled(ctx, t, 2, 1)
		shutDown()
		synctest.Wait()
		release <- struct{}{}
		if _, result := c.reply(); result != success {
			t.Errorf("a read that finished in time gave error %d", result)
		}
		c.receive(1)
		c.expectHangUp() // the other never finishes, and gets no error
	})
}

func TestAVanishedClientsRequestsAreCancelled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, release, _ := stalled(t.Context(), t, 1, 1)
		must(t, c.Close())
		synctest.Wait()
		select {
		case release <- struct{}{}:
			t.Error("the read still waits")
		default:
		}
	})
}

func TestShutdownClosesIdleConnections(t *testing.T) {
	path, stop := serve(t, newMemory(8), Options{})
	transmitting, negotiating := connect(t, path), greet(t, path, 0)
	stop()
	transmitting.expectHangUp()
	negotiating.expectHangUp()
}

func BenchmarkRead4KiB(b *testing.B) {
	const depth, length = 32, 4096
	path, _ := serve(b, newMemory(length), Options{})
	c := connect(b, path)
	stream := bytes.Repeat(request{length: length}.appendTo(nil), depth)
	b.SetBytes(depth * length)
	for b.Loop() {
		c.send(stream)
		c.receive(depth * (replySize + length))
	}
}

package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"
)

const (
	unknownExport = "the only export has the empty name"
	badLengths    = "the lengths in the option do not add up"
)

// negotiate returns nil when transmission begins, and io.EOF if the client
// leaves before that.
func (c *conn) negotiate(ctx context.Context) error {
	// A silent client must not hold one of the few connections for ever.
	socket := c.socket
	timeout := time.AfterFunc(handshakeTimeout, func() { _ = socket.Close() })
	defer timeout.Stop()
	if err := c.greet(); err != nil {
		return err
	}
	for {
		opt, data, err := c.readOption()
		if err != nil {
			return err
		}
		if c.awaitsTLS() && opt != optAbort { // a stranger's options win it no more time
			if err := c.answerBeforeTLS(ctx, opt, data); err != nil {
				return err
			}
			continue
		}
		timeout.Stop() // growing and commands may wait for shards
		transmit, err := c.answer(ctx, opt, data)
		if transmit || err != nil {
			return err
		}
		timeout.Reset(handshakeTimeout)
	}
}

func (c *conn) greet() error {
	const offered = flagFixedNewstyle | flagNoZeroes
	greeting := be.AppendUint64(make([]byte, 0, greetingSize), magicGreeting)
	greeting = be.AppendUint64(greeting, magicOption)
	if _, err := c.socket.Write(be.AppendUint16(greeting, offered)); err != nil {
		return io.EOF // only a probe for a live server
	}
	var b [4]byte
	if _, err := io.ReadFull(c.in, b[:]); err != nil {
		return io.EOF
	}
	flags := be.Uint32(b[:])
	if flags&^offered != 0 {
		return fmt.Errorf("unknown client flags %#x", flags)
	}
	c.noZeroes = flags&flagNoZeroes != 0
	return nil
}

// readOption returns the next option of an acceptable size.
func (c *conn) readOption() (option, []byte, error) {
	for {
		var header [optionHeaderSize]byte
		if _, err := io.ReadFull(c.in, header[:]); err != nil {
			return 0, nil, err
		}
		if be.Uint64(header[:]) != magicOption {
			return 0, nil, errors.New("an option has the wrong magic number")
		}
		opt, length := option(be.Uint32(header[8:])), be.Uint32(header[12:])
		if length <= maxOptionData {
			data := make([]byte, length)
			_, err := io.ReadFull(c.in, data)
			return opt, data, err
		}
		if opt == optSetMetaContext {
			c.reportsHoles = false
		}
		tooBig := fmt.Errorf("an option of %d bytes is over the limit of %d", length, maxOptionData)
		if opt == optExportName { // the one option that cannot be refused
			return 0, nil, tooBig
		}
		if length > maxPayload {
			return 0, nil, errors.Join(tooBig, c.refuse(opt, repErrTooBig, tooBig.Error()))
		}
		if _, err := c.in.Discard(int(length)); err != nil {
			return 0, nil, err
		}
		if err := c.refuse(opt, repErrTooBig, tooBig.Error()); err != nil {
			return 0, nil, err
		}
	}
}

func (c *conn) answer(ctx context.Context, opt option, data []byte) (transmit bool, err error) {
	switch opt {
	case optExportName:
		return true, c.answerExportName(data)
	case optAbort:
		_ = c.replyOption(opt, repAck, nil) // the client need not wait for it
		return false, io.EOF
	case optList:
		return false, c.answerList(data)
	case optInfo, optGo:
		accepted, err := c.answerInfo(opt, data)
		return accepted && opt == optGo, err
	case optStartTLS:
		return false, c.refuseTLS()
	case optStructuredReply:
		return false, c.answerStructuredReply(data)
	case optListMetaContext, optSetMetaContext:
		return false, c.answerMetaContext(opt, data)
	case optGrow:
		return false, c.answerGrow(ctx, data)
	case optCommand:
		return false, c.answerCommand(ctx, data)
	default:
		return false, c.replyOption(opt, repErrUnsupported, nil)
	}
}

func (c *conn) answerExportName(name []byte) error {
	if len(name) != 0 {
		return errors.New(unknownExport)
	}
	export := c.appendExport(nil)
	if !c.noZeroes {
		export = append(export, make([]byte, 124)...)
	}
	_, err := c.socket.Write(export)
	return err
}

func (c *conn) answerList(data []byte) error {
	if len(data) != 0 {
		return c.refuse(optList, repErrInvalid, "a request for the list takes no data")
	}
	if err := c.replyOption(optList, repServer, be.AppendUint32(nil, 0)); err != nil {
		return err
	}
	return c.replyOption(optList, repAck, nil)
}

func (c *conn) answerStructuredReply(data []byte) error {
	if len(data) != 0 {
		return c.refuse(optStructuredReply, repErrInvalid, "a request for structured replies takes no data")
	}
	c.structured = true
	return c.replyOption(optStructuredReply, repAck, nil)
}

// answerInfo sends all it knows, whatever was asked for, as the protocol allows.
func (c *conn) answerInfo(opt option, data []byte) (accepted bool, err error) {
	name, ok := parseInfoRequest(data)
	if !ok {
		return false, c.refuse(opt, repErrInvalid, badLengths)
	}
	if name != "" {
		return false, c.refuse(opt, repErrUnknown, unknownExport)
	}
	sizes := be.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{1, preferredBlock, maxPayload} {
		sizes = be.AppendUint32(sizes, size)
	}
	for _, info := range [][]byte{c.appendExport(be.AppendUint16(nil, infoExport)), sizes} {
		if err := c.replyOption(opt, repInfo, info); err != nil {
			return false, err
		}
	}
	return true, c.replyOption(opt, repAck, nil)
}

// parseInfoRequest reads: name length 4 | name | count 2 | count × request 2.
func parseInfoRequest(data []byte) (name string, ok bool) {
	name, requests, ok := cutString(data)
	return name, ok && len(requests) >= 2 && len(requests) == 2+2*int(be.Uint16(requests))
}

func (c *conn) answerGrow(ctx context.Context, data []byte) error {
	if len(data) != 8 || be.Uint64(data) > math.MaxInt64 {
		return c.refuse(optGrow, repErrInvalid, "the capacity is not a 63-bit number")
	}
	if c.ReadOnly {
		return c.refuse(optGrow, repErrPolicy, "the volume is served read-only")
	}
	if c.remote {
		return c.refuse(optGrow, repErrPolicy, "the volume grows only through its Unix socket")
	}
	if err := c.device.Grow(ctx, int64(be.Uint64(data))); err != nil {
		return c.refuse(optGrow, repErrPolicy, err.Error())
	}
	var note []byte
	if c.GrowthNote != nil {
		note = c.GrowthNote(ctx)
	}
	if len(note) > maxOptionData { // a client would take it for a failure
		note = nil
	}
	return c.replyOption(optGrow, repAck, note)
}

func (c *conn) answerCommand(ctx context.Context, request []byte) error {
	switch {
	case c.Command == nil:
		return c.replyOption(optCommand, repErrUnsupported, nil)
	case c.ReadOnly:
		return c.refuse(optCommand, repErrPolicy, "the volume is served read-only")
	case c.remote:
		return c.refuse(optCommand, repErrPolicy, "the server takes commands only through its Unix socket")
	}
	reply, err := c.Command(ctx, request)
	if err != nil {
		return c.refuse(optCommand, repErrPolicy, err.Error())
	}
	return c.replyOption(optCommand, repAck, reply)
}

func (c *conn) appendExport(b []byte) []byte {
	// All connections share one device, so a flush on one covers them all.
	flags := uint16(flagHasFlags | flagSendFlush | flagCanMultiConn)
	if c.ReadOnly {
		flags |= flagReadOnly
	} else {
		flags |= flagSendFUA | flagSendTrim | flagSendWriteZeroes | flagSendFastZero
	}
	if c.structured {
		flags |= flagSendDF
	}
	return be.AppendUint16(be.AppendUint64(b, uint64(c.device.Capacity())), flags)
}

func (c *conn) refuse(opt option, reply optionReply, why string) error {
	const maxString = 4096
	return c.replyOption(opt, reply, []byte(why[:min(len(why), maxString)]))
}

func (c *conn) replyOption(opt option, reply optionReply, data []byte) error {
	b := be.AppendUint64(make([]byte, 0, optionReplySize+len(data)), magicOptionReply)
	b = be.AppendUint32(b, uint32(opt))
	b = be.AppendUint32(b, uint32(reply))
	b = be.AppendUint32(b, uint32(len(data)))
	_, err := c.socket.Write(append(b, data...))
	return err
}

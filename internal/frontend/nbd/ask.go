package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
)

// Grow asks the Server on the socket at path to grow its device. Connected
// clients may use the new space at once, but NBD tells them the size only
// when they next connect. It returns the server's GrowthNote, if it has one.
func Grow(ctx context.Context, path string, capacity int64) (note []byte, err error) {
	if looksLikeAddress(path) {
		return nil, fmt.Errorf("%s is a network address, and a volume grows only through its server's Unix socket", path)
	}
	return ask(ctx, path, optGrow, be.AppendUint64(nil, uint64(capacity)))
}

// Command passes a request to the Options.Command of the Server on the socket at path, and returns its answer.
func Command(ctx context.Context, path string, request []byte) ([]byte, error) {
	if looksLikeAddress(path) {
		return nil, fmt.Errorf("%s is a network address, and a server takes commands only through its Unix socket", path)
	}
	return ask(ctx, path, optCommand, request)
}

func ask(ctx context.Context, path string, opt option, data []byte) ([]byte, error) {
	socket, err := dial(ctx, path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = socket.Close() }()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()

	reply, text, err := exchange(socket, opt, data)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, err)
	case reply == repErrUnsupported:
		return nil, fmt.Errorf("the server on %s is not ecvolume's, or is too old for this", path)
	case reply != repAck:
		return nil, errors.New(text)
	}
	_, _ = socket.Write(appendOption(nil, optAbort, nil)) // a courtesy
	return []byte(text), nil
}

func exchange(socket io.ReadWriter, opt option, data []byte) (optionReply, string, error) {
	var greeting [greetingSize]byte
	if _, err := io.ReadFull(socket, greeting[:]); err != nil {
		return 0, "", err
	}
	if be.Uint64(greeting[:]) != magicGreeting || be.Uint64(greeting[8:]) != magicOption {
		return 0, "", errors.New("not an NBD server")
	}
	flags := be.AppendUint32(nil, flagFixedNewstyle)
	if _, err := socket.Write(appendOption(flags, opt, data)); err != nil {
		return 0, "", err
	}
	reply, text, err := readOptionReply(socket)
	return reply, string(text), err
}

func appendOption(b []byte, opt option, data []byte) []byte {
	b = be.AppendUint64(b, magicOption)
	b = be.AppendUint32(b, uint32(opt))
	return append(be.AppendUint32(b, uint32(len(data))), data...)
}

func readOptionReply(r io.Reader) (optionReply, []byte, error) {
	var header [optionReplySize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, nil, err
	}
	length := be.Uint32(header[16:])
	if be.Uint64(header[:]) != magicOptionReply || length > maxOptionData {
		return 0, nil, errors.New("malformed NBD reply")
	}
	data := make([]byte, length)
	_, err := io.ReadFull(r, data)
	return optionReply(be.Uint32(header[12:])), data, err
}

package nbd

import "encoding/binary"

// The numbers in this file are those of doc/proto.md in
// https://github.com/NetworkBlockDevice/nbd. All travel big-endian.
var be = binary.BigEndian

const (
	magicGreeting    = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption      = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply = 0x3e889045565a9
	magicRequest     = 0x25609513
	magicReply       = 0x67446698
	magicChunk       = 0x668e33ef
)

// Handshake flags. The server and the client use the same bits.
const (
	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1
)

// Transmission flags.
const (
	flagHasFlags        = 1 << 0
	flagReadOnly        = 1 << 1
	flagSendFlush       = 1 << 2
	flagSendFUA         = 1 << 3
	flagSendTrim        = 1 << 5
	flagSendWriteZeroes = 1 << 6
	flagSendDF          = 1 << 7
	flagCanMultiConn    = 1 << 8
	flagSendFastZero    = 1 << 11
)

type option uint32

const (
	optExportName      option = 1
	optAbort           option = 2
	optList            option = 3
	optStartTLS        option = 5
	optInfo            option = 6
	optGo              option = 7
	optStructuredReply option = 8
	optListMetaContext option = 9
	optSetMetaContext  option = 10
	// optGrow is our own, far from the assigned numbers. Its data is the new
	// capacity in 64 bits. Unlike a command, an option can fail with a text.
	// Its acknowledgement may carry a note.
	optGrow option = 0x45430001
	// optCommand is ours too. Its data, and that of its acknowledgement, mean nothing to this package.
	optCommand option = 0x45430002
)

type optionReply uint32

const (
	repAck            optionReply = 1
	repServer         optionReply = 2
	repInfo           optionReply = 3
	repMetaContext    optionReply = 4
	repErrUnsupported optionReply = 1<<31 + 1
	repErrPolicy      optionReply = 1<<31 + 2
	repErrInvalid     optionReply = 1<<31 + 3
	repErrTLSRequired optionReply = 1<<31 + 5
	repErrUnknown     optionReply = 1<<31 + 6
	repErrTooBig      optionReply = 1<<31 + 9
)

const (
	infoExport    = 0
	infoBlockSize = 3
)

type command uint16

const (
	cmdRead        command = 0
	cmdWrite       command = 1
	cmdDisconnect  command = 2
	cmdFlush       command = 3
	cmdTrim        command = 4
	cmdWriteZeroes command = 6
	cmdBlockStatus command = 7
)

const (
	cmdFlagFUA       = 1 << 0
	cmdFlagNoHole    = 1 << 1
	cmdFlagDF        = 1 << 2
	cmdFlagOneExtent = 1 << 3
	cmdFlagFastZero  = 1 << 4
)

// A structured reply is made of chunks. Ours have one, which is so the last.
const chunkFlagDone = 1 << 0

type chunkType uint16

const (
	chunkNone        chunkType = 0
	chunkData        chunkType = 1
	chunkBlockStatus chunkType = 5
	chunkError       chunkType = 1<<15 + 1
)

// The states of an extent in base:allocation.
const (
	stateData = 0
	stateHole = 1 << 0
	stateZero = 1 << 1
)

type errno uint32

const (
	success errno = 0
	ePERM   errno = 1
	eIO     errno = 5
	eINVAL  errno = 22
	eNOSPC  errno = 28
)

const (
	greetingSize     = 18 // magic 8 | option magic 8 | handshake flags 2
	optionHeaderSize = 16 // magic 8 | option 4 | length 4
	optionReplySize  = 20 // magic 8 | option 4 | reply type 4 | length 4
	requestSize      = 28 // magic 4 | flags 2 | command 2 | cookie 8 | offset 8 | length 4
	replySize        = 16 // magic 4 | error 4 | cookie 8
	chunkHeaderSize  = 20 // magic 4 | flags 2 | type 2 | cookie 8 | length 4
)

type request struct {
	flags   uint16
	command command
	cookie  uint64
	offset  uint64
	length  uint32
}

func parseRequest(b []byte) (r request, ok bool) {
	return request{
		flags:   be.Uint16(b[4:]),
		command: command(be.Uint16(b[6:])),
		cookie:  be.Uint64(b[8:]),
		offset:  be.Uint64(b[16:]),
		length:  be.Uint32(b[24:]),
	}, be.Uint32(b) == magicRequest
}

func (c command) mutates() bool {
	return c == cmdWrite || c == cmdTrim || c == cmdWriteZeroes
}

func (c command) hasPayload() bool { return c == cmdRead || c == cmdWrite }

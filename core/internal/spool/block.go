package spool

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"math/bits"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
)

// A file is a row of blocks. Each names its own variables, so that it can be
// read without any other. The header is little-endian:
//
//	0       4         8      12      16      24       32
//	| magic | CRC-32C | size | count | first | queued | body |
//
// The checksum covers all that follows it. The package comment describes the body.
const (
	magic      = "FBS\x01" // the last byte is the format's version
	headerSize = 32
	// A block ends with the sample that takes it past blockSize.
	blockSize = 4 << 10
	maxBlock  = 1 << 20
)

// A sample's first byte holds its kind (4 bits), its quality (2) and these flags.
const (
	hasReason = 1 << 6
	hasText   = 1 << 7
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A block is a header that passed its checksum, and the body that it borrows.
type block struct {
	first, end int64 // the numbers of its samples
	queued     int64
	body       []byte
}

// claimedSize returns the size of the block that b starts with, or 0 if it starts with none.
func claimedSize(b []byte) int {
	if len(b) < headerSize || string(b[:len(magic)]) != magic {
		return 0
	}
	size := binary.LittleEndian.Uint32(b[8:])
	if size < headerSize || size > maxBlock {
		return 0
	}
	return int(size)
}

// parseBlock checks the claimedSize bytes of a block.
func parseBlock(b []byte) (block, bool) {
	count, first := binary.LittleEndian.Uint32(b[12:]), binary.LittleEndian.Uint64(b[16:])
	if count == 0 || count > blockSize || first > maxNumber ||
		binary.LittleEndian.Uint32(b[4:]) != crc32.Checksum(b[8:], castagnoli) {
		return block{}, false
	}
	return block{
		first:  int64(first),
		end:    int64(first) + int64(count),
		queued: int64(binary.LittleEndian.Uint64(b[24:])),
		body:   b[headerSize:],
	}, true
}

// A variable is what a block has said about one path so far.
type variable struct {
	path, unit string
	seq        uint64
}

// An encoder makes blocks, and keeps its memory from one to the next.
type encoder struct {
	places    map[string]int // in variables, by path
	variables []variable
	previous  struct {
		variable // the path and unit that were last named, with the seq of the last sample
		time     int64
		reason   string
	}
}

// appendBlock appends a block of the leading samples, and returns how many it holds.
func (e *encoder) appendBlock(b []byte, first, queued int64, samples []sample.Sample) ([]byte, int) {
	if e.places == nil {
		e.places = map[string]int{}
	}
	clear(e.places)
	*e = encoder{places: e.places, variables: e.variables[:0]}

	start, count := len(b), 0
	b = append(b, make([]byte, headerSize)...)
	b = appendText(b, "", samples[0].Boot)
	for count < len(samples) && samples[count].Boot == samples[0].Boot && (count == 0 || len(b)-start < blockSize) {
		b = e.appendSample(b, &samples[count])
		count++
	}
	header := b[start:]
	copy(header, magic)
	binary.LittleEndian.PutUint32(header[8:], uint32(len(header)))
	binary.LittleEndian.PutUint32(header[12:], uint32(count))
	binary.LittleEndian.PutUint64(header[16:], uint64(first))
	binary.LittleEndian.PutUint64(header[24:], uint64(queued))
	binary.LittleEndian.PutUint32(header[4:], crc32.Checksum(header[8:], castagnoli))
	return b, count
}

func (e *encoder) appendSample(b []byte, s *sample.Sample) []byte {
	tag := byte(s.Value.Kind) | byte(s.Quality)<<4
	if s.Reason != "" {
		tag |= hasReason
	}
	if s.Text != "" {
		tag |= hasText
	}
	b, v := e.appendVariable(append(b, tag), s)
	b = binary.AppendVarint(b, int64(s.Seq-v.seq))
	b = binary.AppendVarint(b, s.Time-e.previous.time)
	v.seq, e.previous.seq, e.previous.time = s.Seq, s.Seq, s.Time
	if s.Reason != "" {
		b, e.previous.reason = appendText(b, e.previous.reason, s.Reason), s.Reason
	}
	if s.Text != "" {
		b = appendText(b, "", s.Text)
	}
	return appendValue(b, s.Value)
}

// appendVariable refers to a variable that the block has named, or names it.
func (e *encoder) appendVariable(b []byte, s *sample.Sample) ([]byte, *variable) {
	if place, named := e.places[s.Path]; named && e.variables[place].unit == s.Unit {
		return binary.AppendUvarint(b, uint64(place)+1), &e.variables[place]
	}
	b = appendText(append(b, 0), e.previous.path, s.Path)
	b = appendText(b, e.previous.unit, s.Unit)
	e.previous.path, e.previous.unit = s.Path, s.Unit
	e.places[s.Path] = len(e.variables)
	e.variables = append(e.variables, e.previous.variable)
	return b, &e.variables[len(e.variables)-1]
}

// appendText writes how many bytes text shares with the start of previous, and then the rest.
func appendText(b []byte, previous, text string) []byte {
	shared := 0
	for shared < min(len(previous), len(text)) && previous[shared] == text[shared] {
		shared++
	}
	b = binary.AppendUvarint(b, uint64(shared))
	return append(binary.AppendUvarint(b, uint64(len(text)-shared)), text[shared:]...)
}

func appendValue(b []byte, v core.Value) []byte {
	switch v.Kind {
	case core.KindNull:
		return b
	case core.KindBool, core.KindUint:
		return binary.AppendUvarint(b, v.Bits)
	case core.KindInt:
		return binary.AppendVarint(b, int64(v.Bits))
	case core.KindFloat32: // the float64 that holds it ends in zeros
		return binary.AppendUvarint(b, bits.Reverse64(v.Bits))
	case core.KindFloat64:
		return binary.LittleEndian.AppendUint64(b, v.Bits)
	default:
		return append(binary.AppendUvarint(b, uint64(len(v.Data))), v.Data...)
	}
}

// maxNumber leaves room to count on from any number that a file holds.
const maxNumber = math.MaxInt64 / 4

package spool

import (
	"encoding/binary"
	"math/bits"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
)

// maxKnownText bounds the bytes of text that a decoder remembers.
const maxKnownText = 4 << 20

// A decoder reads the bodies of blocks. It allocates only for text that it has not seen.
type decoder struct {
	rest      []byte
	failed    bool
	variables []variable

	scratch   []byte
	known     map[string]string
	knownSize int
	// data holds the values' bytes until the decoder's user empties it.
	data []byte
}

// appendSamples appends all of a block's samples, or none if it is malformed.
func (d *decoder) appendSamples(samples []sample.Sample, b block) ([]sample.Sample, bool) {
	d.rest, d.failed, d.variables = b.body, false, d.variables[:0]
	var (
		start  = len(samples)
		s      = sample.Sample{Boot: d.text("")}
		named  variable
		reason string
	)
	for n := b.first; n < b.end && !d.failed; n++ {
		tag := d.bytes(1)
		place := d.uvarint()
		if place == 0 {
			named = variable{path: d.text(named.path), unit: d.text(named.unit), seq: s.Seq}
			d.variables = append(d.variables, named)
			place = uint64(len(d.variables))
		}
		if d.failed || place > uint64(len(d.variables)) {
			return samples[:start], false
		}
		v := &d.variables[place-1]
		v.seq += uint64(d.varint())
		s.Path, s.Unit, s.Seq, s.Reason, s.Text = v.path, v.unit, v.seq, "", ""
		s.Time += d.varint()
		if tag[0]&hasReason != 0 {
			reason = d.text(reason)
			s.Reason = reason
		}
		if tag[0]&hasText != 0 {
			s.Text = d.text("")
		}
		s.Quality, s.Value = core.Quality(tag[0]>>4&3), d.value(core.Kind(tag[0]&15))
		d.failed = d.failed || s.Quality > core.Bad
		samples = append(samples, s)
	}
	if d.failed || len(d.rest) > 0 {
		return samples[:start], false
	}
	return samples, true
}

func (d *decoder) value(kind core.Kind) core.Value {
	v := core.Value{Kind: kind}
	switch kind {
	case core.KindNull:
	case core.KindBool, core.KindUint:
		v.Bits = d.uvarint()
	case core.KindInt:
		v.Bits = uint64(d.varint())
	case core.KindFloat32:
		v.Bits = bits.Reverse64(d.uvarint())
	case core.KindFloat64:
		if b := d.bytes(8); b != nil {
			v.Bits = binary.LittleEndian.Uint64(b)
		}
	case core.KindString, core.KindBytes, core.KindJSON:
		start := len(d.data)
		d.data = append(d.data, d.bytes(d.uvarint())...)
		v.Data = d.data[start:]
	default:
		d.failed = true
	}
	return v
}

func (d *decoder) text(previous string) string {
	shared := d.uvarint()
	if shared > uint64(len(previous)) {
		d.failed = true
		return ""
	}
	d.scratch = append(append(d.scratch[:0], previous[:shared]...), d.bytes(d.uvarint())...)
	text, seen := d.known[string(d.scratch)]
	if !seen {
		if d.known == nil || d.knownSize > maxKnownText {
			d.known, d.knownSize = map[string]string{}, 0
		}
		text = string(d.scratch)
		d.known[text] = text
		d.knownSize += len(text)
	}
	return text
}

func (d *decoder) bytes(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.failed = true
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) uvarint() uint64 {
	u, n := binary.Uvarint(d.rest)
	d.skip(n)
	return u
}

func (d *decoder) varint() int64 {
	i, n := binary.Varint(d.rest)
	d.skip(n)
	return i
}

// skip passes a varint, whose length is not positive if it is malformed.
func (d *decoder) skip(length int) {
	if length <= 0 {
		d.failed = true
		return
	}
	d.rest = d.rest[length:]
}

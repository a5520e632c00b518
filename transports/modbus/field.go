package modbus

import (
	"bytes"
	"fmt"
	"math"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/byteorder"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
)

const reasonNotBCD = "the value is not BCD: it has a digit above 9"

// An extent is a run of addresses in one table.
type extent struct {
	table        modbuswire.Table
	start, count int
}

func (e extent) end() int { return e.start + e.count }

// size returns the bytes that the extent's contents take in a frame.
func (e extent) size() int { return e.table.Size(e.count) }

func (e extent) contains(other extent) bool {
	return e.table == other.table && e.start <= other.start && other.end() <= e.end()
}

func (e extent) overlaps(other extent) bool {
	return e.table == other.table && e.start < other.end() && other.start < e.end()
}

// union returns the shortest extent that contains both.
func (e extent) union(other extent) extent {
	start := min(e.start, other.start)
	return extent{e.table, start, max(e.end(), other.end()) - start}
}

// read returns the request that reads the extent.
func (e extent) read() modbuswire.Request {
	return modbuswire.Request{Function: e.table.Read(), Address: uint16(e.start), Count: uint16(e.count)}
}

func extentOf(r modbuswire.Request) extent {
	return extent{r.Function.Table(), int(r.Address), int(r.Count)}
}

func (e extent) String() string {
	if e.count == 1 {
		return fmt.Sprintf("%s %d", e.table, e.start)
	}
	return fmt.Sprintf("%s %d to %d", e.table, e.start, e.end()-1)
}

// A field says how a variable's value lies in the device's tables. The master and the simulator both use
// it, for reading and for writing. Its methods take the contents of a run of addresses that begins at start
// and contains the field, in the form that a frame has. They do not allocate.
type field struct {
	extent
	order byteorder.Order
	kind  core.Kind
	// A number has width bits, above the lowest shift bits of its registers.
	shift, width uint8
	bcd          bool
	// A string or bytes has up to length characters.
	length  uint16
	layout  textLayout
	padding byte
}

// A textLayout says where a string's characters are in its registers.
type textLayout uint8

const (
	packedText textLayout = iota
	swappedText
	highByteText
	lowByteText
)

func textLayoutOf(setting string) textLayout {
	return map[string]textLayout{"swapped": swappedText, "high": highByteText, "low": lowByteText}[setting]
}

// partial reports whether the field leaves some bits of its registers to others.
func (f *field) partial() bool { return !f.table.Bits() && !f.textual() && int(f.width) < 16*f.count }

func (f *field) textual() bool { return f.kind == core.KindString || f.kind == core.KindBytes }

func (f *field) mask() uint64 { return math.MaxUint64 >> (64 - f.width) << f.shift }

func (f *field) registers(data []byte, start int) []byte { return data[2*(f.start-start):][:2*f.count] }

// position returns where character i is in the field's registers.
func (f *field) position(i int) int {
	switch f.layout {
	case swappedText:
		return i ^ 1
	case highByteText:
		return 2 * i
	case lowByteText:
		return 2*i + 1
	default:
		return i
	}
}

// decode returns the field's value, or why there is none. A string or bytes is built in scratch.
func (f *field) decode(data []byte, start int, scratch []byte) (value core.Value, fault string) {
	if f.table.Bits() {
		return core.BoolValue(modbuswire.Bit(data, f.start-start)), ""
	}
	registers := f.registers(data, start)
	if f.textual() {
		return f.decodeText(registers, scratch[:f.length]), ""
	}
	bits := f.order.Uint(registers) & f.mask() >> f.shift
	switch {
	case f.bcd:
		return fromBCD(bits)
	case f.kind == core.KindBool:
		return core.BoolValue(bits != 0), ""
	case f.kind == core.KindInt:
		return core.IntValue(int64(bits<<(64-f.width)) >> (64 - f.width)), ""
	case f.kind == core.KindFloat32:
		return core.Float32Value(math.Float32frombits(uint32(bits))), ""
	default:
		return core.Value{Kind: f.kind, Bits: bits}, ""
	}
}

// decodeText ends a string at its first zero, and trims the spaces and FF bytes that devices pad with.
func (f *field) decodeText(registers, text []byte) core.Value {
	for i := range text {
		text[i] = registers[f.position(i)]
	}
	if f.kind == core.KindBytes {
		return core.BytesValue(text)
	}
	if end := bytes.IndexByte(text, 0); end >= 0 {
		text = text[:end]
	}
	for len(text) > 0 && (text[len(text)-1] == ' ' || text[len(text)-1] == 0xFF) {
		text = text[:len(text)-1]
	}
	return core.StringValue(text)
}

// holds reports whether the field can hold a value of its type. Only BCD has less room than its type.
func (f *field) holds(value core.Value) bool {
	return !f.bcd || value.Bits < uint64(math.Pow10(int(f.width)/4))
}

// encode puts a value into the field, and leaves all other bits as they are.
func (f *field) encode(data []byte, start int, value core.Value) {
	if f.table.Bits() {
		modbuswire.SetBit(data, f.start-start, value.Bits != 0)
		return
	}
	registers := f.registers(data, start)
	if f.textual() {
		clear(registers)
		for i := range int(f.length) {
			registers[f.position(i)] = f.padding
			if i < len(value.Data) {
				registers[f.position(i)] = value.Data[i]
			}
		}
		return
	}
	bits := value.Bits
	switch {
	case f.bcd:
		bits = toBCD(bits)
	case f.kind == core.KindFloat32:
		bits = uint64(math.Float32bits(float32(value.Float())))
	}
	f.order.PutUint(registers, f.order.Uint(registers)&^f.mask()|bits<<f.shift&f.mask())
}

func fromBCD(bits uint64) (value core.Value, fault string) {
	var number uint64
	for weight := uint64(1); bits != 0; bits, weight = bits>>4, weight*10 {
		if bits&0xF > 9 {
			return core.Value{}, reasonNotBCD
		}
		number += bits & 0xF * weight
	}
	return core.UintValue(number), ""
}

func toBCD(number uint64) (bits uint64) {
	for shift := 0; number != 0; number, shift = number/10, shift+4 {
		bits |= number % 10 << shift
	}
	return bits
}

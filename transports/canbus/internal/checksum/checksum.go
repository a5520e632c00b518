// Package checksum computes the checksums that devices expect inside a CAN frame's data.
//
// The CRC of the frame itself protects it only on the wire. Drives, battery systems and vehicle
// controllers therefore often want a checksum of their own in the data, beside a rolling
// counter, and ignore a frame in which either is wrong.
//
// With S the sum of the data bytes and of the id's four bytes, j1939_tsc1 is (S + (S >> 3) + (S >> 6 & 3)) & 7,
// and j1939_xbr is (S + (S >> 4)) & 15. A checksum of several bytes is sent in its signal's byte order.
package checksum

import "github.com/fieldbridge/fieldbridge/transports/canbus/canframe"

// An Algorithm is a way to compute a checksum.
type Algorithm struct {
	Name string
	// Bits is the width that the checksum must have. It is 0 if any width will do, which then takes the low bits.
	Bits int

	start uint32
	add   func(sum uint32, b byte) uint32
	end   func(sum uint32, id canframe.ID) uint32
}

// Names lists the algorithms, for a message to the user.
const Names = "xor, xor_nibbles, sum, sum_inverted, sum_negated, sum_nibbles, " +
	"crc8_j1850, crc8_j1850_zero, crc8_autosar, crc8_smbus, crc16_ccitt, j1939_tsc1, j1939_xbr"

// Named returns the algorithm with a name, and whether there is one.
func Named(name string) (Algorithm, bool) {
	for _, a := range [...]Algorithm{
		{Name: "xor", add: xor, end: unchanged},
		{Name: "xor_nibbles", add: xorNibbles, end: unchanged},
		{Name: "sum", add: add, end: unchanged},
		{Name: "sum_inverted", add: add, end: inverted},
		{Name: "sum_negated", add: add, end: negated},
		{Name: "sum_nibbles", add: addNibbles, end: unchanged},
		{Name: "crc8_j1850", Bits: 8, start: 0xFF, add: crc(8, 0x1D), end: inverted},
		{Name: "crc8_j1850_zero", Bits: 8, add: crc(8, 0x1D), end: unchanged},
		{Name: "crc8_autosar", Bits: 8, start: 0xFF, add: crc(8, 0x2F), end: inverted},
		{Name: "crc8_smbus", Bits: 8, add: crc(8, 0x07), end: unchanged},
		{Name: "crc16_ccitt", Bits: 16, start: 0xFFFF, add: crc(16, 0x1021), end: unchanged},
		{Name: "j1939_tsc1", Bits: 4, add: add, end: foldTSC1},
		{Name: "j1939_xbr", Bits: 4, add: add, end: foldXBR},
	} {
		if a.Name == name {
			return a, true
		}
	}
	return Algorithm{}, false
}

// Of returns the checksum of the parts, one after the other, in a frame with this id. The caller
// keeps as many low bits as it needs. Of does not allocate.
func (a *Algorithm) Of(id canframe.ID, parts ...[]byte) uint32 {
	sum := a.start
	for _, part := range parts {
		for _, b := range part {
			sum = a.add(sum, b)
		}
	}
	return a.end(sum, id)
}

func xor(sum uint32, b byte) uint32        { return sum ^ uint32(b) }
func xorNibbles(sum uint32, b byte) uint32 { return sum ^ uint32(b>>4^b&0xF) }
func add(sum uint32, b byte) uint32        { return sum + uint32(b) }
func addNibbles(sum uint32, b byte) uint32 { return sum + uint32(b>>4+b&0xF) }

// crc returns the step of a CRC that takes the highest bit of each byte first.
func crc(bits int, polynomial uint32) func(uint32, byte) uint32 {
	return func(sum uint32, b byte) uint32 {
		sum ^= uint32(b) << (bits - 8)
		for range 8 {
			sum = sum<<1 ^ sum>>(bits-1)&1*polynomial
		}
		return sum & (1<<bits - 1)
	}
}

func unchanged(sum uint32, _ canframe.ID) uint32 { return sum }
func inverted(sum uint32, _ canframe.ID) uint32  { return ^sum }
func negated(sum uint32, _ canframe.ID) uint32   { return -sum }

// J1939's checksums add the four bytes of the id to those of the data, and fold the sum into a few bits.

func foldTSC1(sum uint32, id canframe.ID) uint32 {
	sum += sumOfID(id)
	return (sum>>6&3 + sum>>3 + sum) & 7
}

func foldXBR(sum uint32, id canframe.ID) uint32 {
	sum += sumOfID(id)
	return (sum>>4 + sum) & 0xF
}

func sumOfID(id canframe.ID) uint32 {
	n := id.Number()
	return n&0xFF + n>>8&0xFF + n>>16&0xFF + n>>24
}

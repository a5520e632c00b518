package canframe

import (
	"encoding/binary"
	"fmt"
)

// An ID is a frame's identifier. As in Linux and in DBC files, the top bit marks
// a 29-bit one, so 0x123 and Extended|0x123 are different frames.
type ID uint32

// The flag, and the greatest identifier of each width.
const (
	Extended    ID = 1 << 31
	MaxStandard ID = 1<<11 - 1
	MaxExtended ID = 1<<29 - 1
)

// IsExtended reports whether the identifier has 29 bits.
func (id ID) IsExtended() bool { return id&Extended != 0 }

// Number returns the identifier without its flag.
func (id ID) Number() uint32 { return uint32(id & MaxExtended) }

// Rank orders identifiers as arbitration does: the lower rank wins the bus.
func (id ID) Rank() uint32 {
	if id.IsExtended() {
		return id.Number()<<1 | 1 // it loses to an 11-bit id with the same first bits
	}
	return id.Number() << 19
}

// PGN returns the J1939 parameter group of a 29-bit identifier.
//
//	28  26 25 24 23       16 15        8 7        0
//	|prio | page|  format   | specific  |  source  |
//
// Below format 240 the specific byte is a destination, and no part of the group.
func (id ID) PGN() uint32 {
	group := id.Number() >> 8 & 0x3FFFF
	if group>>8&0xFF < 240 {
		group &^= 0xFF
	}
	return group
}

// Source returns the J1939 source address of a 29-bit identifier.
func (id ID) Source() uint8 { return uint8(id) }

// String spells the identifier as candump does, in three or eight hex digits.
func (id ID) String() string {
	if id.IsExtended() {
		return fmt.Sprintf("%08X", id.Number())
	}
	return fmt.Sprintf("%03X", id.Number())
}

// The most data bytes in a frame.
const (
	MaxClassic = 8
	MaxLength  = 64
)

// A Frame is a classic or an FD frame.
type Frame struct {
	ID ID
	// Length counts the data bytes, or those that a remote frame asks for.
	Length uint8
	FD     bool
	// FastData says that an FD frame switches to the data bit rate.
	FastData bool
	// Remote marks a request for the data frame with this ID.
	Remote bool
	// Error marks a controller's report. ID then holds the classes of linux/can/error.h.
	Error bool
	Data  [MaxLength]byte
}

// Payload returns the data bytes; a remote frame has none.
func (f *Frame) Payload() []byte {
	if f.Remote {
		return nil
	}
	return f.Data[:f.Length]
}

// String spells the frame as cansend takes it.
func (f *Frame) String() string {
	switch {
	case f.Error:
		return fmt.Sprintf("%08X#%X", f.ID.Number()|errorFlag, f.Payload())
	case f.Remote && f.Length == 0:
		return f.ID.String() + "#R"
	case f.Remote:
		return fmt.Sprintf("%s#R%d", f.ID, f.Length)
	case f.FastData:
		return fmt.Sprintf("%s##1%X", f.ID, f.Payload())
	case f.FD:
		return fmt.Sprintf("%s##0%X", f.ID, f.Payload())
	default:
		return fmt.Sprintf("%s#%X", f.ID, f.Payload())
	}
}

// PaddedLength returns the shortest length that a frame can have and that holds n ≤ 64 bytes.
func PaddedLength(n int) int {
	switch {
	case n <= MaxClassic:
		return n
	case n <= 24:
		return (n + 3) &^ 3
	default:
		return (n + 15) &^ 15
	}
}

// The sizes of Linux's can_frame and canfd_frame, which have the same header:
//
//	0        4        5       6          8
//	| can_id | length | flags | reserved | data…
const (
	ClassicSize = headerSize + MaxClassic
	FDSize      = headerSize + MaxLength

	headerSize = 8
)

// Flags in can_id, and in the flags of a canfd_frame.
const (
	remoteFlag = 1 << 30
	errorFlag  = 1 << 29

	fastDataFlag = 0x01
	fdFlag       = 0x04
)

// Marshal writes the frame into buffer as a can_frame or a canfd_frame, and returns that part of it.
func (f *Frame) Marshal(buffer *[FDSize]byte) []byte {
	*buffer = [FDSize]byte{4: f.Length}
	word := uint32(f.ID)
	if f.Remote {
		word |= remoteFlag
	}
	if f.Error {
		word |= errorFlag
	}
	binary.NativeEndian.PutUint32(buffer[:], word)
	copy(buffer[headerSize:], f.Payload())
	if !f.FD {
		return buffer[:ClassicSize]
	}
	buffer[5] = fdFlag
	if f.FastData {
		buffer[5] |= fastDataFlag
	}
	return buffer[:]
}

// Unmarshal reads a can_frame or a canfd_frame, and reports whether packet is one.
func (f *Frame) Unmarshal(packet []byte) bool {
	if len(packet) != ClassicSize && len(packet) != FDSize || int(packet[4]) > len(packet)-headerSize {
		return false
	}
	word := binary.NativeEndian.Uint32(packet)
	*f = Frame{
		ID:     ID(word &^ (remoteFlag | errorFlag)),
		Length: packet[4],
		FD:     len(packet) == FDSize,
		Remote: word&remoteFlag != 0,
		Error:  word&errorFlag != 0,
	}
	f.FastData = f.FD && packet[5]&fastDataFlag != 0
	copy(f.Payload(), packet[headerSize:])
	if f.Error {
		return !f.Remote && !f.FD && !f.ID.IsExtended()
	}
	return (f.ID.IsExtended() || f.ID <= MaxStandard) && (!f.Remote || !f.FD)
}

package broker

// A framer follows one direction of an MQTT connection, and counts the packets of one type.
type framer struct {
	kind    byte
	counted int // of those that are complete

	inPacket, matches bool
	inLength          bool
	left, shift       int
}

// scan takes the next bytes, and reports whether they complete such a packet.
func (f *framer) scan(b []byte) bool {
	before := f.counted
	for len(b) > 0 {
		used := 1
		switch {
		case !f.inPacket:
			f.inPacket, f.matches, f.inLength, f.shift = true, b[0]>>4 == f.kind, true, 0
		case f.inLength:
			f.left |= int(b[0]&0x7F) << f.shift
			f.shift += 7
			f.inLength = b[0] >= 0x80 && f.shift < 28
		default:
			used = min(f.left, len(b))
			f.left -= used
		}
		if b = b[used:]; !f.inLength && f.left == 0 {
			if f.inPacket = false; f.matches {
				f.counted++
			}
		}
	}
	return f.counted > before
}

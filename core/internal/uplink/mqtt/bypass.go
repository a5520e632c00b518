package mqtt

import (
	"crypto/rand"
	"encoding/binary"
)

// minBypassSize is the least payload that goes around paho.
const minBypassSize = 4 << 10

// payloadBypass holds large payloads while paho.mqtt.golang handles a placeholder in their place. That library
// copies each payload into a new buffer, which would be nearly all of a batching gateway's garbage. At 30,000 samples
// a second, collecting that garbage doubles the CPU time of the uplink process.
type payloadBypass map[placeholder][]byte

// A placeholder is random, so that no real payload ends in one.
type placeholder [16]byte

// setAside keeps a payload until its placeholder is written, and returns the placeholder.
func (s *socket) setAside(payload []byte) []byte {
	var t placeholder
	_, _ = rand.Read(t[:]) // it never fails
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.bypass[t] = payload
	return t[:]
}

// appendPacket appends a packet. If the packet ends in a placeholder, the real payload takes its place.
func (p payloadBypass) appendPacket(to, packet []byte) []byte {
	end := len(packet) - len(placeholder{})
	if len(p) == 0 || end < 0 {
		return append(to, packet...)
	}
	payload, found := p[placeholder(packet[end:])]
	if !found {
		return append(to, packet...)
	}
	delete(p, placeholder(packet[end:]))
	_, lengthSize := binary.Uvarint(packet[1:])
	header := packet[1+lengthSize : end]
	to = binary.AppendUvarint(append(to, packet[0]), uint64(len(header)+len(payload)))
	return append(append(to, header...), payload...)
}

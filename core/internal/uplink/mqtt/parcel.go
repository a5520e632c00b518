package mqtt

import (
	"crypto/rand"
	"encoding/binary"
)

// parcelSize is the least payload that goes around paho.
const parcelSize = 4 << 10

// parcels holds large payloads while paho handles a ticket in their place. paho copies
// each payload into a new buffer, which would be nearly all of a batching gateway's garbage.
type parcels map[ticket][]byte

// A ticket is random, so that no real payload ends in one.
type ticket [16]byte

// deposit keeps a payload until its ticket is written, and returns the ticket.
func (s *socket) deposit(payload []byte) []byte {
	var t ticket
	_, _ = rand.Read(t[:]) // it never fails
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.parcels[t] = payload
	return t[:]
}

// appendPacket appends a packet, with a parcel in place of the ticket that it may end in.
func (p parcels) appendPacket(to, packet []byte) []byte {
	end := len(packet) - len(ticket{})
	if len(p) == 0 || end < 0 {
		return append(to, packet...)
	}
	payload, found := p[ticket(packet[end:])]
	if !found {
		return append(to, packet...)
	}
	delete(p, ticket(packet[end:]))
	_, lengthSize := binary.Uvarint(packet[1:])
	header := packet[1+lengthSize : end]
	to = binary.AppendUvarint(append(to, packet[0]), uint64(len(header)+len(payload)))
	return append(append(to, header...), payload...)
}

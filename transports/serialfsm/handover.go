package serialfsm

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// A device knows nothing of a restart of the bus, and still answers what the driver before
// this one asked. So the answers that are owed go into the core.Handover, a record each:
//
//	| subtype | checksum of the request | since | expires |
//
// The link's two numbers come before the records. A driver that counted from 0 again could give its first packet
// the number and the content of the last one. The device would acknowledge that as a repeat, and not act on it.
const (
	numbersSize       = 2
	pendingRecordSize = 1 + 4 + 8 + 8
)

// saveState hands over the numbers and the pending answers, if they have changed.
func (l *line) saveState() {
	numbers := [numbersSize]byte{byte(l.link.own), byte(l.link.expected)}
	if l.link.carriesData() {
		numbers[0] = byte(l.link.own.next()) // the outstanding packet may arrive
	}
	a := &l.answers
	if !a.changed && numbers == [numbersSize]byte(l.saved[:]) {
		return
	}
	a.changed = false
	state := append(l.saved[:0], numbers[:]...)
	for subtype := range a.pending {
		pending := &a.pending[subtype]
		if pending.message == nil {
			continue
		}
		// A request that has no acknowledgement yet may have arrived all the same.
		expires := min(pending.expires, pending.asked.Add(l.packetLife()+a.limit))
		state = binary.LittleEndian.AppendUint32(append(state, byte(subtype)), pending.checksum)
		state = binary.LittleEndian.AppendUint64(state, uint64(pending.since))
		state = binary.LittleEndian.AppendUint64(state, uint64(expires))
	}
	l.handover.SaveState(&l.Device, state)
}

// drain starts no more jobs, and reports whether the port can be closed. Closing discards what has not been sent.
// If that is an acknowledgement, the device sends nothing new until its own timeout has passed.
func (l *line) drain(now core.Instant) (done bool) {
	const adapterDelay = 20 * time.Millisecond // a USB adapter may hold bytes back for 16 ms
	l.scheduler.Drain()
	return !l.job.open && now >= l.sentBy.Add(adapterDelay)
}

// inheritState takes over from the driver before this one, if there was one.
func (l *line) inheritState() {
	state, _ := l.handover.SavedState(&l.Device)
	l.inherited = len(state) >= numbersSize
	if l.inherited {
		l.link.own, l.link.expected = number(state[0]), number(state[1])
		l.answers.inherit(state[numbersSize:])
	}
}

// inherit takes over the answers that the device owed to the driver before this one.
func (a *answers) inherit(state []byte) {
	for ; len(state) >= pendingRecordSize; state = state[pendingRecordSize:] {
		subtype, since := state[0]%subtypes, core.Instant(binary.LittleEndian.Uint64(state[5:]))
		pending := pendingAnswer{
			message: &a.unknownRequest, checksum: binary.LittleEndian.Uint32(state[1:]), inherited: true,
			asked: since, since: since, expires: core.Instant(binary.LittleEndian.Uint64(state[13:])),
		}
		for _, m := range a.plan.messages[subtype] {
			if checksumOf(m) == pending.checksum {
				pending.message = m
			}
		}
		a.pending[subtype] = pending
	}
}

func checksumOf(m *message) uint32 { return crc32.ChecksumIEEE(m.request) }

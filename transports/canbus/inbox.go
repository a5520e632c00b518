package canbus

import (
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// An inbox turns frames into values. It also knows which devices are there, what
// the signals of outgoing messages last were, and which commands await an answer.
type inbox struct {
	*bus
	host core.Host
	// trouble says why the bus cannot be used, and is empty if it can.
	trouble string

	nodes   []node   // by device
	streams []stream // by message
	silence core.Instant
	answers answers

	matched    []*message
	unknownIDs []canframe.ID // sorted
}

// A node is a device at run time.
type node struct {
	decoder *cansignal.Decoder
	present bool // the host has been told that the device can be reached
	silent  bool // or that it cannot, for want of frames
	// silentAt is when the device counts as silent. Until a periodic frame has
	// come, it is only a guess, which any other frame sets aside.
	silentAt core.Instant
	guessed  bool
}

// A stream is a message at run time.
type stream struct {
	encoder *cansignal.Encoder // nil unless the message is outgoing
	heardAt core.Instant       // 0 if not since the device was last lost
	foreign bool               // another node has sent it
	page    int                // the next of its pages to be sent cyclically
}

const (
	reasonSilent  = "no frames from the device"
	maxUnknownIDs = 4096
)

func newInbox(b *bus, host core.Host) *inbox {
	in := &inbox{
		bus: b, host: host, trouble: reasonOpening, silence: core.Never, answers: newAnswers(b, host),
		nodes: make([]node, len(b.devices)), streams: make([]stream, len(b.messages)),
		matched: make([]*message, 0, len(b.messages)), unknownIDs: make([]canframe.ID, 0, maxUnknownIDs),
	}
	for i, d := range b.devices {
		in.nodes[i] = node{decoder: d.decoder.Clone(), silentAt: core.Never}
	}
	for i, m := range b.messages {
		if m.outgoing() {
			in.streams[i].encoder = m.newEncoder()
		}
	}
	return in
}

// setTrouble says why the bus cannot be used, or with "" that it can.
func (in *inbox) setTrouble(now core.Instant, trouble string) {
	was := in.trouble
	if trouble == was {
		return
	}
	in.trouble, in.silence = trouble, core.Never
	for _, d := range in.devices {
		n := &in.nodes[d.index]
		switch {
		case trouble != "":
			in.lose(d, trouble)
		case d.patience == 0:
			in.find(d)
		default:
			n.silent, n.silentAt, n.guessed = false, now.Add(d.patience), true
			in.silence = min(in.silence, n.silentAt)
			if was != reasonOpening {
				in.host.Link(&d.Device, reasonSilent) // still lost, but no longer for the old reason
			}
		}
	}
	if trouble != "" {
		in.answers.abandon(trouble)
	}
}

func (in *inbox) find(d *device) {
	n := &in.nodes[d.index]
	n.present, n.silent = true, false
	in.host.Link(&d.Device, "")
}

func (in *inbox) lose(d *device, reason string) {
	n := &in.nodes[d.index]
	n.present, n.silent, n.silentAt, n.guessed = false, true, core.Never, false
	in.host.Link(&d.Device, reason)
	for _, m := range d.messages {
		s := &in.streams[m.index]
		if s.heardAt = 0; s.encoder != nil {
			s.encoder.Expire() // the device may come back with other values
		}
	}
}

// step gives up on silent devices and late answers, and returns when it is next due.
func (in *inbox) step(now core.Instant) core.Instant {
	if now >= in.silence {
		in.silence = core.Never
		for _, d := range in.devices {
			if in.nodes[d.index].silentAt <= now {
				in.lose(d, reasonSilent)
			}
			in.silence = min(in.silence, in.nodes[d.index].silentAt)
		}
	}
	return min(in.silence, in.answers.expire(now))
}

// deliver takes a data or remote frame from another node.
func (in *inbox) deliver(f *canframe.Frame, at core.Instant) {
	in.matched = in.match(in.matched[:0], f.ID)
	if len(in.matched) == 0 && !in.others[f.ID] {
		in.countUnknown(f.ID)
	}
	if f.Remote {
		return
	}
	for _, m := range in.matched {
		in.hear(m, at)
		if int(f.Length) < m.Length {
			in.counts.short.Add(1)
		}
		if encoder := in.streams[m.index].encoder; encoder != nil && isSameStream(m, f.ID) {
			encoder.Remember(f, m.currentUntil(at))
		}
		in.publish(m, f, at)
	}
	if len(in.answers.waiting) > 0 {
		in.answers.reply(f, at)
	}
}

// isSameStream reports whether a frame of the message is what the gateway itself
// would send, and not a J1939 group between two other nodes.
func isSameStream(m *message, id canframe.ID) bool {
	const priority = 7 << 26
	return (m.ID^id)&^priority == 0
}

// untilLost keeps a value known until Encoder.Expire, which spares only those known for good.
const untilLost = core.Never - 1

// currentUntil returns for how long a write may build on a frame that was received.
func (m *message) currentUntil(at core.Instant) core.Instant {
	switch {
	case m.cyclic:
		return core.Never
	case m.lifetime == 0:
		return untilLost
	default:
		return at.Add(m.lifetime)
	}
}

func (in *inbox) hear(m *message, at core.Instant) {
	n, s := &in.nodes[m.device.index], &in.streams[m.index]
	if !n.present {
		in.find(m.device)
	}
	if n.guessed {
		n.silentAt, n.guessed = core.Never, false
	}
	if m.lifetime > 0 && !m.cyclic {
		until := at.Add(max(m.lifetime, minPatience))
		if n.silentAt == core.Never || until > n.silentAt {
			n.silentAt = until
		}
		in.silence = min(in.silence, n.silentAt)
	}
	// Two frames that both meet their deadlines are less than two periods apart.
	if gap := at.Sub(s.heardAt); m.Period > 0 && s.heardAt != 0 && gap >= 2*m.Period && !m.outgoing() {
		in.counts.missed.Add(int64(gap/m.Period) - 1)
	}
	s.heardAt, s.foreign = at, true
}

// own takes a frame that the gateway has sent. Its values are published only where the
// gateway is their producer: otherwise they would pass for the device's confirmation.
func (in *inbox) own(m *message, f *canframe.Frame, at core.Instant) {
	s := &in.streams[m.index]
	if s.foreign && !m.cyclic {
		s.encoder.Remember(f, untilLost)
		return
	}
	s.encoder.Remember(f, core.Never)
	if !in.nodes[m.device.index].silent {
		in.publish(m, f, at)
	}
}

func (in *inbox) publish(m *message, f *canframe.Frame, at core.Instant) {
	readings := in.nodes[m.device.index].decoder.Decode(m.local, f.Payload())
	for i := range readings {
		if v := m.variables[readings[i].Signal]; v != nil {
			in.host.Put(v, readings[i].Raw, at)
		}
	}
	if len(in.answers.waiting) > 0 {
		in.answers.refreshed(m, readings, at)
	}
}

func (in *inbox) countUnknown(id canframe.ID) {
	if in.counts.unknown == nil {
		return
	}
	in.counts.unknown.Add(1)
	in.counts.lastUnknownID.Set(int64(id.Number()))
	if i, seen := slices.BinarySearch(in.unknownIDs, id); !seen && len(in.unknownIDs) < maxUnknownIDs {
		in.unknownIDs = slices.Insert(in.unknownIDs, i, id)
		in.counts.unknownIDs.Set(int64(len(in.unknownIDs)))
	}
}

package canbus

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

func (b *bus) rates() timing.CANBus {
	return timing.CANBus{Bitrate: b.Bitrate, DataBitrate: b.DataBitrate}
}

func (b *bus) prove() []timing.Proof {
	traffic := b.traffic()
	b.addQueueing(traffic)
	proof := b.rates().Prove(traffic)
	proof.Channel = b.Name
	return []timing.Proof{proof}
}

// cyclicBound returns the longest proved latency of a cyclic frame in microseconds, or -1.
func (b *bus) cyclicBound() int64 {
	cyclic := map[string]bool{}
	for _, m := range b.messages {
		if m.cyclic {
			cyclic[m.path()] = true
		}
	}
	if len(cyclic) == 0 {
		return -1
	}
	proof, worst := b.prove()[0], time.Duration(0)
	for _, bound := range proof.Bounds {
		if cyclic[bound.Name] {
			worst = max(worst, bound.Latency)
		}
	}
	if len(proof.Void) > 0 || worst == 0 || worst == timing.Unbounded {
		return -1
	}
	return (worst + time.Microsecond - 1).Microseconds()
}

// wakeMargin is the time allowed for the bus thread to wake and hand over a frame.
const wakeMargin = 300 * time.Microsecond

// addQueueing gives the gateway's own frames the jitter of its queue. The analysis takes
// every node to offer its most urgent frame at once, but the outbox has one under way:
// a less urgent one must get through first, and in the pause after each more urgent
// one a stranger's frame may start.
func (b *bus) addQueueing(traffic []timing.CANMessage) {
	var own []int // in traffic, by falling priority
	longest := time.Duration(0)
	for i, m := range traffic {
		longest = max(longest, b.rates().FrameTime(m))
		if m.Period > 0 && slices.ContainsFunc(b.match(nil, frameID(m)), (*message).outgoing) {
			own = append(own, i)
		}
	}
	if b.Bitrate == 0 {
		return
	}
	slices.SortFunc(own, func(i, j int) int { return cmp.Compare(frameID(traffic[i]).Rank(), frameID(traffic[j]).Rank()) })
	// Jitter only grows, and stops at the period, where the deadline is already missed.
	// One that has not settled in a few rounds is taken to get there.
	const rounds = 32
	for round, grew := 0, len(own) > 0; grew; round++ {
		responses, blocking := b.rates().Responses(traffic), time.Duration(0)
		grew = false
		for rank, i := range slices.Backward(own) {
			m, jitter := &traffic[i], wakeMargin+blocking
			for _, ahead := range own[:rank] {
				times := (m.Period + traffic[ahead].Period - 1) / traffic[ahead].Period
				jitter += time.Duration(int64(times) * int64(wakeMargin+longest))
			}
			blocking = max(blocking, wakeMargin+min(responses[i]-m.Jitter, 24*time.Hour))
			if jitter = min(jitter, m.Period); jitter > m.Jitter {
				if m.Jitter, grew = jitter, true; round >= rounds {
					m.Jitter = m.Period
				}
			}
		}
	}
}

func frameID(m timing.CANMessage) canframe.ID {
	if m.Extended {
		return canframe.Extended | canframe.ID(m.ID)
	}
	return canframe.ID(m.ID)
}

// traffic lists every identifier that the settings say may be on the bus, once.
// Signals that are left out, and messages that are skipped, still take their time on it.
func (b *bus) traffic() []timing.CANMessage {
	var all []timing.CANMessage
	place := map[canframe.ID]int{}
	add := func(name string, f *canframe.Frame) *timing.CANMessage {
		i, known := place[f.ID]
		if !known {
			i, place[f.ID] = len(all), len(all)
			all = append(all, timing.CANMessage{Name: name, ID: f.ID.Number(), Extended: f.ID.IsExtended()})
		}
		all[i].FD, all[i].Bytes = all[i].FD || f.FD, max(all[i].Bytes, len(f.Payload()))
		return &all[i]
	}
	messages := slices.Clone(b.messages)
	for _, d := range b.devices {
		messages = append(messages, d.skipped...)
	}
	for _, m := range messages {
		frame := b.newFrame(m.wireID(), m.Length, m.FD)
		if !m.sized && !m.outgoing() { // the variables may be only a part of the frame
			frame.Length = max(frame.Length, canframe.MaxClassic)
		}
		entry := add(m.path(), &frame)
		if m.Period > 0 {
			entry.Period = min(cmp.Or(entry.Period, m.Period), m.Period)
		}
		if m.cyclic {
			entry.Name = m.path()
		}
	}
	for _, m := range b.messages {
		if m.request != nil {
			add("the request for "+m.path(), m.request)
		}
	}
	for _, d := range b.devices {
		for _, m := range d.methods {
			if add(m.Path, &m.call.blank); m.reply != nil {
				reply := m.reply.blank
				reply.Length = max(reply.Length, canframe.MaxClassic)
				add("the reply to "+m.Path, &reply)
			}
		}
	}
	return all
}

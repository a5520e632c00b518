package canbus

import (
	"cmp"

	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

func (b *bus) prove() []timing.Proof {
	proof := timing.CANBus{Bitrate: b.Bitrate, DataBitrate: b.DataBitrate}.Prove(b.traffic())
	proof.Channel = b.Name
	return []timing.Proof{proof}
}

// traffic lists every identifier that the settings say may be on the bus, once.
// Signals that are left out still take their time on it.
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
	for _, m := range b.messages {
		frame := m.blank
		if source := m.device.SourceAddress; m.J1939 && source != nil && !m.outgoing() {
			frame.ID = frame.ID&^0xFF | canframe.ID(*source)
		}
		if !m.sized && !m.outgoing() { // the variables may be only a part of the frame
			frame.Length = max(frame.Length, canframe.MaxClassic)
		}
		if entry := add(m.path(), &frame); m.Period > 0 {
			entry.Period = min(cmp.Or(entry.Period, m.Period), m.Period)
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

package j1939

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/multiframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/model"
	"github.com/fieldbridge/fieldbridge/transports/internal/counters"
)

// The groups that manage the network.
const (
	groupAcknowledgement = 0xE800
	groupRequest         = 0xEA00
	groupClaim           = multiframe.GroupClaim

	defaultPriority = 6
)

// A Protocol is J1939 on one bus. Its zero value is ready to be planned.
type Protocol struct {
	bus *model.Bus
	// address is the gateway's, or the null address if it has none.
	address uint8

	faultLists []*faultList
	polled     []*model.Message
	// fastPackets has the groups that any device takes for fast packets.
	fastPackets map[uint32]bool

	transfers, dropped                  *core.Metric
	addressState, conflicts, unanswered *core.Metric // nil if the gateway has no address
}

// PlanDevice implements model.Protocol.
func (p *Protocol) PlanDevice(_ *model.Bus, d *model.Device, _ *core.Problems) []*core.Variable {
	list := planFaultList(d)
	if list == nil {
		return nil
	}
	p.faultLists = append(p.faultLists, list)
	return list.variables()
}

// PlanBus implements model.Protocol.
func (p *Protocol) PlanBus(b *model.Bus, _ *core.Problems) (used bool) {
	p.bus, p.address = b, multiframe.NullAddress
	if b.J1939Address == nil && !slices.ContainsFunc(b.Messages, func(m *model.Message) bool { return m.J1939 }) {
		return false
	}
	p.fastPackets = map[uint32]bool{}
	for _, m := range b.Messages {
		if m.Framing == multiframe.FastPacket {
			p.fastPackets[m.ID.PGN()] = true
		}
		if m.PolledGroup {
			p.polled = append(p.polled, m)
		}
	}
	for _, list := range p.faultLists {
		list.planLifetime(b.Slowdown())
	}
	sheet := counters.Sheet{Plan: b.Plan}
	p.transfers = sheet.Own("j1939_transfers", "J1939 and NMEA 2000 messages that were joined from several frames.")
	p.dropped = sheet.Own("j1939_dropped_transfers",
		"Such messages that were given up, because a frame was missing, repeated or late.")
	if b.J1939Address != nil {
		p.address = uint8(*b.J1939Address)
		p.addressState = b.Plan.Measure(core.Metric{
			Name: "j1939_address_state", Help: "Whether the gateway holds its J1939 address.",
			Gauge: true, States: []string{"claiming", "claimed", "lost"},
		})
		p.conflicts = sheet.Own("j1939_address_conflicts", "Frames of other nodes with the gateway's J1939 address.")
		p.unanswered = sheet.Own("j1939_unanswered_requests", "Requests for a group that were not answered in time.")
	}
	return true
}

func (p *Protocol) hasAddress() bool { return p.address != multiframe.NullAddress }

func groupID(group uint32, destination, source uint8) canframe.ID {
	return canframe.ID(multiframe.GroupID(defaultPriority, group, destination, source))
}

// Filters implements model.Protocol.
func (p *Protocol) Filters() (filters []model.Filter) {
	const pageAndFormat, withExtension = 0x03FF0000, 0x03FFFF00
	groups := []uint32{multiframe.GroupControl, multiframe.GroupData, groupClaim}
	if p.hasAddress() {
		groups = append(groups, groupAcknowledgement, groupRequest)
	}
	for _, group := range groups {
		filters = append(filters, model.Filter{ID: groupID(group, 0, 0), Mask: pageAndFormat})
	}
	if len(p.faultLists) > 0 {
		filters = append(filters, model.Filter{ID: groupID(groupDM1, 0, 0), Mask: withExtension})
	}
	return filters
}

// Traffic implements model.Protocol. The frames that carry a long message are counted with the message.
func (p *Protocol) Traffic() (streams []model.Stream) {
	add := func(name string, id canframe.ID, frames int, period time.Duration, fromGateway bool) {
		streams = append(streams, model.Stream{CANMessage: model.Burst(name, id, frames, period), FromGateway: fromGateway})
	}
	if p.hasAddress() {
		add("the gateway's address claim", groupID(groupClaim, multiframe.GlobalAddress, p.address), 1, claimWait, true)
	}
	for _, m := range p.polled {
		add("the request for "+m.Path(), groupID(groupRequest, senderOf(m), p.address), 1, m.Period, true)
	}
	// However long a fault list is, its broadcast sends at most one packet in every 50 ms.
	const packetPeriod = 50 * time.Millisecond
	for _, list := range p.faultLists {
		m := list.message
		for _, part := range [...]struct {
			name   string
			group  uint32
			period time.Duration
		}{{"announcement", multiframe.GroupControl, time.Second}, {"packets", multiframe.GroupData, packetPeriod}} {
			id := multiframe.GroupID(multiframe.TransportPriority, part.group, multiframe.GlobalAddress, m.SenderID().Source())
			add("the "+part.name+" of "+m.Device.Name+"'s faults", canframe.ID(id), 1, part.period, false)
		}
	}
	return streams
}

// senderOf returns the address to ask for a message, which is the global one if its sender is not known.
func senderOf(m *model.Message) uint8 {
	if source := m.SenderID().Source(); source != multiframe.NullAddress {
		return source
	}
	return multiframe.GlobalAddress
}

// Describe implements model.Protocol.
func (p *Protocol) Describe(f *canframe.Frame) string {
	data := f.Payload()
	if !f.ID.IsExtended() || len(data) < 3 {
		return ""
	}
	var what string
	switch group, whole := f.ID.PGN(), len(data) >= 8; {
	case group == multiframe.GroupControl && whole:
		what = fmt.Sprintf("%s for group %d", multiframe.DescribeControl(data[0]), multiframe.ReadGroup(data[5:]))
	case group == multiframe.GroupData:
		what = fmt.Sprintf("packet %d", data[0])
	case group == groupRequest:
		what = fmt.Sprintf("request for group %d", multiframe.ReadGroup(data))
	case group == groupAcknowledgement && whole:
		what = fmt.Sprintf("answer %d to the request for group %d", data[0], multiframe.ReadGroup(data[5:]))
	case group == groupClaim:
		what = "address claim"
	case p.fastPackets[group]:
		what = fmt.Sprintf("frame %d of a fast packet of group %d", data[0]&0x1F, group)
	default:
		return ""
	}
	return fmt.Sprintf("J1939 %s, from %d to %d", what, f.ID.Source(), multiframe.DestinationOf(uint32(f.ID)))
}

// Package isotp reads the messages that are carried by ISO-TP (ISO 15765-2), as OBD-II and UDS answers are.
//
// The first byte of each such frame says whether it is a whole message or a part of a longer one, so a
// frame that is decoded by itself may give nonsense. Package multiframe joins the parts. This package hands it
// the frames, passes whole messages on to be decoded, and sends the flow control frame without which
// a device does not go on after the first part. It does that only if the gateway has asked the
// device something, since the flow control for another tester's request is that tester's to send.
//
// OBD-II's flow control goes to 0x7E0 for 0x7E8 and so on, or to 0x18DAxxyy with its two addresses exchanged.
// A request to all devices counts as asking each of them. The padding after a message is never read, and open
// transfers are dropped when frames are known to be lost. The timing proof counts all the frames of the longest
// message that the settings describe, and their flow control.
package isotp

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/multiframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/model"
	"github.com/fieldbridge/fieldbridge/transports/internal/counters"
)

// A Protocol is ISO-TP on one bus. Its zero value is ready to be planned.
type Protocol struct {
	bus *model.Bus
	// channels are the ids that carry ISO-TP, and byID has their indexes.
	channels []channel
	byID     map[canframe.ID]int
	// byGroup says that some messages are matched by their J1939 group, so their frames may have ids not in byID.
	byGroup bool

	transfers, dropped *core.Metric
}

// A channel is one id that carries ISO-TP, with the id of the frames in the other direction.
type channel struct {
	id     canframe.ID
	device *model.Device
	model.FlowControl
}

// PlanDevice implements model.Protocol.
func (*Protocol) PlanDevice(*model.Bus, *model.Device, *core.Problems) []*core.Variable { return nil }

// PlanBus implements model.Protocol.
func (p *Protocol) PlanBus(b *model.Bus, _ *core.Problems) (used bool) {
	p.bus, p.byID = b, map[canframe.ID]int{}
	for _, m := range b.Messages {
		if m.Framing == multiframe.ISOTP {
			p.addChannel(m.WireID(), m.Device)
			p.byGroup = p.byGroup || m.J1939
		}
	}
	for _, d := range b.Devices {
		for _, m := range d.Methods {
			if d.UsesISOTP() {
				p.addChannel(m.Call.Blank.ID, d)
			}
			if d.UsesISOTP() && m.Reply != nil {
				p.addChannel(m.Reply.Blank.ID, d)
			}
		}
	}
	if len(p.channels) == 0 {
		return false
	}
	sheet := counters.Sheet{Plan: b.Plan}
	p.transfers = sheet.Own("isotp_transfers", "ISO-TP messages that were joined from several frames.")
	p.dropped = sheet.Own("isotp_dropped_transfers",
		"ISO-TP messages that were given up, because a frame was missing, repeated, late or malformed.")
	return true
}

func (p *Protocol) addChannel(id canframe.ID, d *model.Device) {
	if _, known := p.byID[id]; !known {
		p.byID[id] = len(p.channels)
		p.channels = append(p.channels, channel{id, d, d.FlowControlFor(id)})
	}
}

// Filters implements model.Protocol.
func (p *Protocol) Filters() (filters []model.Filter) {
	for _, c := range p.channels {
		if c.Known {
			filters = append(filters, model.Exactly(c.ID))
		}
	}
	return filters
}

// Traffic implements model.Protocol. A long message's frames and flow control are counted with the message.
func (*Protocol) Traffic() []model.Stream { return nil }

// Describe implements model.Protocol.
func (p *Protocol) Describe(f *canframe.Frame) string {
	kind := multiframe.DescribeISOTP(f.Payload())
	if kind == "" || !slices.ContainsFunc(p.channels, func(c channel) bool { return c.id == f.ID || c.pairedWith(f.ID) }) {
		return ""
	}
	return "ISO-TP " + kind
}

func (c *channel) pairedWith(id canframe.ID) bool { return c.Known && c.ID == id }

// isAskedBy reports whether the channel may answer a frame with this id.
func (c *channel) isAskedBy(id canframe.ID) bool {
	return c.pairedWith(id) || multiframe.AsksEveryNode(uint32(id), uint32(c.id))
}

// A machine is the gateway's side of ISO-TP.
type machine struct {
	*Protocol
	inbox    model.Inbox
	receiver *multiframe.ISOTPReceiver
	// askedUntil has, for each channel, the time until which a message counts as an answer to the gateway.
	askedUntil []core.Instant
	replies    []canframe.Frame // the flow control frames that are due
	matched    []*model.Message
	queries    []query
}

// answerWindow is the longest that a device may take to answer, or to say again that the answer is pending.
const answerWindow = 5 * time.Second

// Open implements model.Protocol.
func (p *Protocol) Open(host model.MachineHost) model.Machine {
	m := &machine{
		Protocol: p, inbox: host.Inbox, receiver: multiframe.NewISOTPReceiver(), queries: p.newQueries(),
		askedUntil: make([]core.Instant, len(p.channels)),
		replies:    make([]canframe.Frame, 0, multiframe.MaxISOTPTransfers),
		matched:    make([]*model.Message, 0, len(p.bus.Messages)),
	}
	m.receiver.Slowdown = p.bus.Slowdown()
	return m
}

// Observe implements model.Observer.
func (m *machine) Observe(f *canframe.Frame, at core.Instant) {
	if !f.Remote && multiframe.DescribeISOTP(f.Payload()) != "flow control" {
		m.noteRequest(f.ID, at.Add(answerWindow))
		m.openQueries(f)
	}
}

func (m *machine) noteRequest(id canframe.ID, until core.Instant) {
	for i := range m.channels {
		if m.channels[i].isAskedBy(id) {
			m.askedUntil[i] = until
		}
	}
}

// Receive implements model.Machine.
func (m *machine) Receive(f *canframe.Frame, at core.Instant) model.Verdict {
	index, known := m.byID[f.ID]
	if f.Remote || !known && !m.matchesByGroup(f.ID) {
		return model.Ignored
	}
	result := m.receiver.Receive(uint32(f.ID), f.Payload(), time.Duration(at))
	if result.Failure != "" {
		m.dropped.Add(1)
		m.inbox.Discard(result.Failure)
	}
	asked := known && at <= m.askedUntil[index]
	if answer, needed := m.receiver.FlowControl(uint32(f.ID), f.Payload()); needed && asked {
		m.reply(&m.channels[index], answer)
	}
	if result.Payload == nil {
		return model.Consumed
	}
	if len(result.Payload) > len(f.Payload()) {
		m.transfers.Add(1)
	}
	if asked && isPending(result.Payload) {
		m.askedUntil[index] = at.Add(answerWindow)
	}
	m.inbox.DeliverPayload(f.ID, result.Payload, at)
	if known {
		m.answerQueries(index, result.Payload, at)
	}
	return model.Consumed
}

// FramesLost implements model.LossObserver.
func (m *machine) FramesLost(core.Instant) { m.dropped.Add(int64(m.receiver.DropAll())) }

func (m *machine) matchesByGroup(id canframe.ID) bool {
	if !m.byGroup {
		return false
	}
	m.matched = m.bus.Match(m.matched[:0], id)
	return len(m.matched) > 0 && m.matched[0].Framing == multiframe.ISOTP
}

func (m *machine) reply(c *channel, answer [8]byte) {
	if c.Known && len(m.replies) < cap(m.replies) {
		m.replies = append(m.replies, model.FrameOf(multiframe.Frame{ID: uint32(c.ID), Data: answer}))
	}
}

// Step implements model.Machine. The receiver notices a timeout when the late frame comes.
func (*machine) Step(core.Instant) core.Instant { return core.Never }

// Due implements model.Machine.
func (m *machine) Due() core.Instant {
	if len(m.replies) == 0 {
		return core.Never
	}
	return 0
}

// Next implements model.Machine.
func (m *machine) Next(_ core.Instant, f *canframe.Frame) bool {
	*f = m.replies[0]
	m.replies = slices.Delete(m.replies, 0, 1)
	return true
}

// Sent implements model.Machine. A device whose flow control is lost gives up by itself.
func (*machine) Sent(core.Instant, core.Outcome, string) {}

// SetFault implements model.Machine.
func (m *machine) SetFault(core.Instant, string) {
	m.receiver.Reset()
	m.replies = m.replies[:0]
	clear(m.askedUntil)
	for i := range m.queries {
		m.queries[i].open = false
	}
}

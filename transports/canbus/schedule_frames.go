package canbus

import (
	"cmp"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/hybrid"
)

// hardMessages checks the hard frames and enters them in s.hard. They come in order of
// priority, so that gateways that list the same frames differently get the same table.
func (s *schedule) hardMessages(problems *core.Problems) []hybrid.Message {
	entries := s.Schedule.HardFrames
	if entries == nil {
		entries = s.periodicFrames(problems)
	}
	onWire := map[canframe.ID]timing.CANMessage{}
	for _, frame := range s.traffic() {
		onWire[frameID(frame)] = frame
	}
	var messages []hybrid.Message
	for _, entry := range entries {
		m := s.messageOf(entry, problems)
		if m == nil || !s.canBeHard(m, entry.At, problems) {
			continue
		}
		id := m.wireID()
		s.hard[id] = m
		hard := hybrid.Message{
			Name: m.path(), ID: id, Sender: s.hardSender(m, entry, problems), Time: s.rates().FrameTime(onWire[id]),
			Period: m.Period, Offset: entry.Offset, Deadline: cmp.Or(entry.Deadline, m.Period-entry.Offset), Copies: entry.Copies,
		}
		if hard.Copies > 1 {
			hard.Redundancy = cmp.Or(hybrid.Redundancy(entry.Redundancy), hybrid.InSlot)
		}
		s.checkHard(&hard, entry, problems)
		messages = append(messages, hard)
	}
	slices.SortFunc(messages, func(a, b hybrid.Message) int { return cmp.Compare(a.ID.Rank(), b.ID.Rank()) })
	return messages
}

// periodicFrames returns default settings for every frame that can be hard.
func (s *schedule) periodicFrames(problems *core.Problems) (entries []*hardSettings) {
	for _, m := range s.messages {
		if id := m.wireID(); m.Period > 0 && s.owner(id) == m && s.commandsWith(id) == "" {
			entries = append(entries, &hardSettings{At: s.Schedule.At, Message: m.path(), Copies: 1})
		}
	}
	if len(entries) > hybrid.MaxMessages {
		problems.Errorf(s.Schedule.At, "%d frames have a period, and at most %d can be hard: list those in hard_frames", len(entries), hybrid.MaxMessages)
		return nil
	}
	return entries
}

// owner returns the message that stands for an id which several devices may describe, or nil.
func (s *schedule) owner(id canframe.ID) (owner *message) {
	for _, m := range s.match(nil, id) {
		if owner == nil || m.cyclic || !owner.cyclic && owner.Period == 0 {
			owner = m
		}
	}
	return owner
}

// commandsWith says why commands put frames with an id on the bus at any time, or returns "".
func (s *schedule) commandsWith(id canframe.ID) string {
	if s.others[id] {
		return "a method or a request uses its id"
	}
	if slices.ContainsFunc(s.match(nil, id), func(m *message) bool { return m.writable && !m.cyclic }) {
		return "it is writable and not cyclic; give it cyclic: true under frames"
	}
	return ""
}

// messageOf returns the message that the settings are for, or nil after reporting why there is none.
func (s *schedule) messageOf(entry *hardSettings, problems *core.Problems) *message {
	if (entry.Message == "") == (entry.ID == nil) {
		problems.Errorf(entry.At, "a hard frame needs either a message or an id")
		return nil
	}
	if entry.ID != nil {
		id, _ := entry.frameID(entry.At, problems)
		m := s.owner(id)
		if m == nil {
			problems.Errorf(entry.At.Key("id"), "id: no device has the frame %s; describe it under a device's variables or frames", id)
		}
		return m
	}
	i := slices.IndexFunc(s.messages, func(m *message) bool { return m.path() == entry.Message })
	if i < 0 {
		problems.Errorf(entry.At.Key("message"), "message: there is none called %q; write <device>/<Message>", entry.Message)
		return nil
	}
	if owner := s.owner(s.messages[i].wireID()); owner != nil && owner.cyclic {
		return owner
	}
	return s.messages[i]
}

func (s *schedule) canBeHard(m *message, at core.Origin, problems *core.Problems) bool {
	switch commands := s.commandsWith(m.wireID()); {
	case s.hard[m.wireID()] != nil:
		problems.Errorf(at, "%s is already among the hard frames", m.path())
	case m.Period == 0:
		problems.Errorf(at, "%s cannot be hard without a period: give one to its variables, or under frames", m.path())
	case commands != "":
		problems.Errorf(at, "%s cannot be hard, because commands are soft and %s", m.path(), commands)
	default:
		return true
	}
	return false
}

func (s *schedule) hardSender(m *message, entry *hardSettings, problems *core.Problems) int {
	sender := s.senderOf(m)
	if entry.Sender != "" {
		sender = s.node(entry.Sender, "sender", entry.At, problems)
	} else if sender < 0 {
		problems.Errorf(entry.At, "%s needs a sender under hard_frames, since %s is not among the nodes", m.path(), m.device.Name)
	}
	if sender >= 0 && m.cyclic != (sender == s.self) {
		problems.Errorf(entry.At.Key("sender"), "%s: the sender is %s exactly when the frame has cyclic: true", m.path(), s.nodes[s.self])
	}
	return sender
}

func (s *schedule) checkHard(m *hybrid.Message, entry *hardSettings, problems *core.Problems) {
	switch {
	case m.Offset >= m.Period:
		problems.Errorf(entry.At.Key("offset"), "offset must be below the period of %s, %s", m.Name, timing.Format(m.Period))
	case m.Offset+m.Deadline > m.Period:
		problems.Errorf(entry.At.Key("deadline"), "deadline must lie within the period of %s: at most %s", m.Name, timing.Format(m.Period-m.Offset))
	}
	switch {
	case entry.Redundancy != "" && m.Copies == 1:
		problems.Errorf(entry.At.Key("redundancy"), "redundancy needs copies of 2 or more")
	case m.Redundancy == hybrid.OnBuses && m.Copies > len(s.lines):
		problems.Errorf(entry.At.Key("copies"), "copies on %d buses need %d under redundant_interfaces", m.Copies, m.Copies-1)
	}
}

package text

import "slices"

// An opening is the resync with which a connection begins: the setup lines, and the first poll as the probe.
//
// A greeting, or the answer to a setup line, may look like the probe's answer. So an opening usually ends only when
// the device has fallen quiet. But it also counts the answers. After a reload, the next opening sends the same lines,
// and knows what the device still owes. It ends as soon as it has had as many answers, which takes one round trip.
type opening struct {
	answers int
	// expected is the number of answers with which the opening ends at once, or 0.
	expected int
	// owed has the patterns of a request from before the reload that no line has matched yet.
	owed []*pattern
	// countable says that the count in answers can be kept for a later opening:
	// no earlier request was still open, and no line was garbled.
	countable bool
}

// habits are what sessions have observed of a device.
type habits struct {
	// OpeningAnswers is how many lines of an opening look like answers, or 0 if that is not known.
	OpeningAnswers int32
	// StrayLines says that the device has sent lines that answer nothing.
	StrayLines bool
}

func newOpening(past history) *opening {
	o := &opening{countable: past.pending == nil || len(past.pending.awaited) == 0}
	if past.drained {
		o.expected = int(past.habits.OpeningAnswers)
	}
	if past.open != nil {
		o.owed = slices.Clone(past.open.patterns)
	}
	return o
}

// countOpeningAnswer reports whether a line is sure to be the last answer of the opening. In any doubt it
// counts too few or gives up, and the opening then ends as every resync does.
func (s *session) countOpeningAnswer(l line, text string) (last bool) {
	o, probe := s.resync.opening, s.probePatterns()
	isError := s.errorPattern.matches(text)
	answered := func(p *pattern) bool { return isError || p.matches(text) }
	recognizable := slices.ContainsFunc(s.resync.patterns, func(p *pattern) bool {
		return p.matches(text) && p.startsWithFixedText()
	})
	if l.flaw == flawPartial && s.sendsOtherLines() && !recognizable {
		o.expected = 0 // the line may be only the end of one that answers nothing
	}
	if slices.ContainsFunc(o.owed, answered) {
		o.owed = slices.DeleteFunc(o.owed, answered)
		return false
	}
	if !slices.ContainsFunc(probe, answered) {
		return false
	}
	if len(o.owed) > 0 && !recognizable {
		o.expected = 0 // the line may be the owed answer in an unusual form, or only its end
	}
	o.answers++
	holdsValue := func(p *pattern) bool {
		r, matched := p.read(text)
		return matched && r.err == nil
	}
	probeSent := s.resync.probes == 1 && len(s.resync.outbox) == 0
	return o.answers == o.expected && probeSent && !isError && slices.ContainsFunc(probe, holdsValue)
}

func (s *session) sendsOtherLines() bool {
	return len(s.unasked.variables) > 0 || s.ignorePattern != nil || s.habits.StrayLines
}

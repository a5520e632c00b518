package serialfsm

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core/timing"
)

// costs bound the transactions of a line without noise. They suppose the slowest
// device that the paper allows, which sends one frame at each scan that finds its
// port idle. They add up both directions, so they hold for half duplex too.
type costs struct {
	plan    *linePlan
	unasked time.Duration // for one of each message that the device may send first
}

func newCosts(p *linePlan, wakeMargin time.Duration) costs {
	c := costs{plan: p}
	unasked := p.unasked()
	if p.idles() {
		unasked = append(unasked, &message{}) // the device's heartbeat
	}
	for _, m := range unasked {
		c.unasked += c.fromDevice(m.length) + wakeMargin + c.wire(0)
	}
	return c
}

func (c costs) wire(message int) time.Duration       { return c.plan.WireTime(overhead + message) }
func (c costs) fromDevice(message int) time.Duration { return c.plan.Scan + c.wire(message) }

// exchange bounds the time from handing the port a message of the given length
// to the end of its acknowledgement or, if there is one, its answer.
func (c costs) exchange(length int, answer *message) time.Duration {
	ourLastAck := c.wire(0) // it may still be on the wire
	acknowledged := ourLastAck + c.wire(length) + c.unasked + c.fromDevice(0)
	if answer == nil {
		return acknowledged
	}
	return acknowledged + c.fromDevice(answer.length)
}

func (c costs) poll(m *message) time.Duration { return c.exchange(len(m.request), m) }
func (c costs) heartbeat() time.Duration      { return c.exchange(0, nil) }

func (c costs) longestPoll() (longest time.Duration) {
	for _, m := range c.plan.polls {
		longest = max(longest, c.poll(m))
	}
	return longest
}

// longestCommand includes the heartbeat that a command may find under way.
func (c costs) longestCommand() (longest time.Duration) {
	p := c.plan
	for _, v := range p.Variables {
		if v.Set != nil {
			longest = max(longest, c.exchange(min(len(v.Set.Prefix)+cmp.Or(v.Type.Size(), v.Size), p.maxMessage()), nil))
		}
	}
	for _, m := range p.Methods {
		longest = max(longest, c.exchange(min(len(m.Prefix)+p.longestValue(m.Argument), p.maxMessage()), m.result))
	}
	if longest > 0 && p.idles() {
		longest += c.heartbeat()
	}
	return longest
}

// idles reports whether the polls can leave a pause long enough for either end's heartbeat.
func (p *linePlan) idles() bool {
	return p.Keepalive != 0 && !slices.ContainsFunc(p.polls, func(m *message) bool { return 2*m.period <= p.Keepalive })
}

func (p *linePlan) prove() timing.Proof {
	proof := p.schedule.Proof()
	fact := func(name, format string, args ...any) {
		proof.Facts = append(proof.Facts, timing.Fact{Name: name, Value: fmt.Sprintf(format, args...)})
	}
	fact("line", "%d baud, %s a byte, device scan %s",
		p.Baud, timing.Format((p.WireTime(2) - p.WireTime(1)).Round(time.Microsecond)), timing.Format(p.Scan))
	longest := p.costs.longestPoll()
	if longest > 0 {
		fact("longest poll", "%s", timing.Format(longest.Round(time.Microsecond)))
	}
	if p.guessesLength() {
		fact("assumed", "a message without a length ends with its last variable")
	}
	for _, m := range p.unasked() {
		switch path := m.variables[0].Path; {
		case longest == 0:
		case m.period == 0:
			proof.Void = append(proof.Void, fmt.Sprintf("%s comes unasked and has no period, so nothing limits how often it takes the line. "+
				"The figures above hold if it comes at most once in %s. "+
				"If the device keeps to that, give it a period (its least gap), and a long stale_after if it is sent only on change.", path, atLeast(longest)))
		case m.period < longest:
			proof.Void = append(proof.Void, fmt.Sprintf("%s comes unasked more than once in a transaction, and the bounds allow for once. "+
				"Have the device send it at most once in %s, or raise baud.", path, atLeast(longest)))
		}
	}
	if !proof.Feasible && p.Scan > 0 {
		proof.Advice = append(proof.Advice, fmt.Sprintf(
			"%s: each poll allows for two scans of %s. If the device answers sooner, set scan to its real delay.", p.Name, timing.Format(p.Scan)))
	}
	if slowest := max(longest, p.costs.heartbeat()) - p.WireTime(overhead); p.Timeout < slowest {
		proof.Void = append(proof.Void, fmt.Sprintf(
			"%s: timeout %s may cut short a normal exchange. Raise it to at least %s.", p.Name, timing.Format(p.Timeout), atLeast(slowest)))
	}
	return proof
}

// atLeast writes a time that is advised as a lower limit, in whole milliseconds.
func atLeast(d time.Duration) string {
	return timing.Format((d + time.Millisecond - 1).Truncate(time.Millisecond))
}

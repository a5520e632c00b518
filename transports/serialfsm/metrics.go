package serialfsm

import "github.com/fieldbridge/fieldbridge/core"

// metrics are one line's counters.
type metrics struct {
	sent, received, badFrames, resends, repeats, wrongNumbers     *core.Metric
	unanswered, late, heldBack, ignored, long, writeErrors, state *core.Metric
}

func newMetrics(plan *core.Plan, d *core.Device) metrics {
	count := func(name, help string) *core.Metric {
		return plan.Measure(core.Metric{Name: name, Help: help, Device: d})
	}
	return metrics{
		sent:         count("frames_sent", "Frames sent."),
		received:     count("frames_received", "Sound frames received."),
		badFrames:    count("bad_frames", "Frames given up for their length, check byte or tail, or left unfinished."),
		resends:      count("resends", "Packets sent again for want of an acknowledgement."),
		repeats:      count("repeats", "Repeated data packets, acknowledged again and not delivered."),
		wrongNumbers: count("wrong_numbers", "Data packets with an unexpected number."),
		unanswered:   count("unanswered", "Requests that were acknowledged and not answered in time."),
		late:         count("late_answers", "Answers that came after the gateway had stopped waiting."),
		heldBack:     count("held_back", "Requests not sent, because their answer could be taken for another's."),
		ignored:      count("ignored_packets", "Packets of an unknown type or subtype, or that answer no known request."),
		long:         count("long_messages", "Messages longer than the timing proof assumes; give their variables a length."),
		writeErrors:  count("write_errors", "Frames that the port did not take whole."),
		state: plan.Measure(core.Metric{
			Name: "send_state", Help: "The state of the sending machine.", Device: d, Gauge: true, States: sendStateNames,
		}),
	}
}

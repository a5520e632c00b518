package cndep

import "github.com/fieldbridge/fieldbridge/core"

// metrics are one controller's counters.
type metrics struct {
	sent, received, badFrames, resends, unanswered, late, slow, errors, writeErrors *core.Metric
}

func newMetrics(plan *core.Plan, d *core.Device) metrics {
	count := func(name, help string) *core.Metric {
		return plan.Measure(core.Metric{Name: name, Help: help, Device: d})
	}
	return metrics{
		sent:        count("frames_sent", "Frames sent."),
		received:    count("frames_received", "Sound frames received."),
		badFrames:   count("bad_frames", "Datagrams that are no response, or too long."),
		resends:     count("resends", "Requests sent again for want of an answer."),
		unanswered:  count("unanswered", "Requests given up with no answer."),
		late:        count("late_answers", "Late and repeated answers, discarded."),
		slow:        count("slow_answers", "Answers that took longer than transaction_time."),
		errors:      count("error_answers", "ERROR answers."),
		writeErrors: count("write_errors", "Frames that the port did not take whole."),
	}
}

package parsecs

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/parsecs/internal/stack"
)

// metrics are one slave's counts.
type metrics struct {
	events [stack.Events]*core.Metric

	transfers, transfersMissed *core.Metric
	timeouts, lateAnswers      *core.Metric
	pushes, payloadBytes       *core.Metric
}

func newMetrics(plan *core.Plan, d *core.Device) metrics {
	count := func(name, help string) *core.Metric {
		return plan.Measure(core.Metric{Name: name, Help: help, Device: d})
	}
	return metrics{
		transfers:       count("transfers", "SPI transfers made."),
		transfersMissed: count("transfers_missed", "Ticks at which a socket's peer had not yet answered the last transfer."),
		events: [...]*core.Metric{
			stack.FrameSent:        count("frames_sent", "Frames sent."),
			stack.FrameReceived:    count("frames_received", "Sound frames received."),
			stack.FrameDamaged:     count("frames_damaged", "Frames received with a bad header or CRC."),
			stack.FrameResent:      count("resends", "Frames sent again."),
			stack.RepeatDropped:    count("repeats_dropped", "Frames received again, and dropped."),
			stack.NackReceived:     count("nacks_received", "Frames that the slave found damaged."),
			stack.SegmentRefused:   count("segments_refused", "Segments that were malformed, out of order or too much for a message."),
			stack.ErrorReceived:    count("error_pdus_received", "Segments that the slave refused."),
			stack.MessageMalformed: count("messages_malformed", "Messages whose header could not be read."),
			stack.ReplyDropped:     count("replies_dropped", "Replies to the slave that found no room or were never acknowledged."),
		},
		timeouts:     count("timeouts", "Requests that got no answer."),
		lateAnswers:  count("late_answers", "Answers dropped because their request was no longer open."),
		pushes:       count("pushes", "Values that the slave set on the gateway."),
		payloadBytes: count("payload_bytes", "Bytes of encoded values received."),
	}
}

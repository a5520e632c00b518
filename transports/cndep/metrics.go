package cndep

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/tally"
)

// metrics are one controller's counters.
type metrics struct {
	sent, received, badFrames, resends, unanswered, late, slow, errors, writeErrors *core.Metric
}

func newMetrics(plan *core.Plan, d *core.Device) metrics {
	sheet := tally.Sheet{Plan: plan, Device: d}
	return metrics{
		sent:        sheet.Count(tally.FramesSent),
		received:    sheet.Count(tally.FramesReceived),
		badFrames:   sheet.Count(tally.BadFrames),
		resends:     sheet.Count(tally.Resends),
		unanswered:  sheet.Count(tally.Unanswered),
		late:        sheet.Count(tally.LateAnswers),
		slow:        sheet.Own("slow_answers", "Answers that took longer than transaction_time."),
		errors:      sheet.Own("error_answers", "ERROR answers."),
		writeErrors: sheet.Count(tally.WriteErrors),
	}
}

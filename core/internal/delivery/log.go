package delivery

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// maxCauses bounds the log lines of one outage.
const maxCauses = 8

// An outage counts the failures of each kind since the uplink was last up.
type outage map[string]int

// note logs the failure that begins an outage. A later failure of another kind is logged once,
// when it recurs, because a broker may return with another password. "Connection refused" is not.
func (o *outage) note(cause error, log zerolog.Logger) {
	kind := strings.Join(strings.FieldsFunc(cause.Error(), unicode.IsDigit), "") // without ports and times
	const recurs = 2
	switch {
	case errors.Is(cause, uplink.ErrRenewal):
		log.Info().Msg(cause.Error())
	case *o == nil:
		*o = outage{kind: recurs}
		log.Warn().Err(cause).Msg("uplink is down; trying again until it is back")
	case len(*o) < maxCauses && (*o)[kind] < recurs && !strings.Contains(kind, syscall.ECONNREFUSED.Error()):
		(*o)[kind]++
		if (*o)[kind] == recurs {
			log.Warn().Err(cause).Msg("connecting now fails in another way")
		}
	}
}

// lossEvery is the least time between two log lines about one queue's losses.
const lossEvery = time.Minute

// A healthLogger logs what changes in a queue's health. It runs apart from the spooler, which can hang.
type healthLogger struct {
	log              zerolog.Logger
	troubled         bool
	dropped, damaged uint64
	quietUntil       core.Instant
	throttled        bool

	refusing bool // the log has named a refused variable, and not yet said that all are accepted
	// refusalLines counts the lines about refusals since refusalsFrom.
	refusalLines int
	refusalsFrom core.Instant
}

func (l *healthLogger) run(ctx context.Context, q *queue) {
	for ctx.Err() == nil {
		sleep(ctx, aligned.Delay(time.Second))
		now := core.Now()
		if ctx.Err() != nil {
			l.quietUntil = now
		}
		l.noteRefusals(q, now)
		l.note(q.health(now), now)
	}
}

// noteRefusals names each refused variable, but only so many in a minute.
func (l *healthLogger) noteRefusals(q *queue, now core.Instant) {
	const linesInAMinute = 20
	if now.Sub(l.refusalsFrom) > time.Minute {
		l.refusalLines, l.refusalsFrom = 0, now
	}
	news, total := q.unloggedRefusals(linesInAMinute - l.refusalLines)
	for _, r := range news {
		text := "the broker refuses a variable; its samples are kept and tried again, and the others go on"
		if r.Dropping {
			text = "the broker goes on refusing a variable, so its samples are dropped; allow it there, or exclude it"
		}
		l.log.Warn().Str("variable", r.Variable).Str("reason", r.Reason).Int("refused_variables", total).Msg(text)
		l.refusing = true
		l.refusalLines++
	}
	if l.refusing && total == 0 {
		l.log.Info().Msg("no variable is refused any more")
		l.refusing = false
	}
}

func (l *healthLogger) note(h uplink.Health, now core.Instant) {
	if h.LearnedRate > 0 && !l.throttled {
		l.log.Warn().Float64("messages_a_second", h.LearnedRate).
			Msg("the broker did not take all that it was sent, so the uplink slows down; set max_rate if it has a limit")
	}
	l.throttled = h.LearnedRate > 0
	var spool uplink.SpoolHealth
	if h.Spool != nil {
		spool = *h.Spool
	}
	switch troubled := spool.Error != ""; {
	case troubled && !l.troubled:
		l.log.Warn().Str("error", spool.Error).Msg("the spool is in trouble; live publishing goes on")
	case !troubled && l.troubled:
		l.log.Info().Msg("the spool works again")
	}
	l.troubled = spool.Error != ""
	if now < l.quietUntil {
		return
	}
	if spool.Damaged > l.damaged {
		l.log.Warn().Uint64("bytes", spool.Damaged-l.damaged).Msg("skipped a damaged part of the spool")
		l.damaged, l.quietUntil = spool.Damaged, now.Add(lossEvery)
	}
	if h.Dropped > l.dropped {
		l.log.Warn().Uint64("samples", h.Dropped-l.dropped).Uint64("total", h.Dropped).
			Msg("dropped samples that could be neither delivered nor kept")
		l.dropped, l.quietUntil = h.Dropped, now.Add(lossEvery)
	}
}

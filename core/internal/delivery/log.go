package delivery

import (
	"context"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// maxCauses bounds the log lines of one outage.
const maxCauses = 8

// An outage counts the failures of each kind since the uplink was last up.
type outage map[string]int

// note logs the failure that begins an outage. Of later ones it logs, once, any that
// recurs and says more than that nobody is there: a broker may return with another password.
func (o *outage) note(cause error, log zerolog.Logger) {
	kind := strings.Join(strings.FieldsFunc(cause.Error(), unicode.IsDigit), "") // without ports and times
	const recurs = 2
	switch {
	case *o == nil:
		*o = outage{kind: recurs}
		log.Warn().Err(cause).Msg("uplink is down; trying again until it is back")
	case len(*o) < maxCauses && (*o)[kind] < recurs && !strings.Contains(kind, syscall.ECONNREFUSED.Error()):
		if (*o)[kind]++; (*o)[kind] == recurs {
			log.Warn().Err(cause).Msg("connecting now fails in another way")
		}
	}
}

// lossEvery is the least time between two log lines about one lane's losses.
const lossEvery = time.Minute

// A chronicle logs what changes in a lane's health. It runs apart from the pump
// and the keeper, because a log can block and a keeper can hang.
type chronicle struct {
	log              zerolog.Logger
	troubled         bool
	dropped, damaged uint64
	quietUntil       core.Instant
}

func (c *chronicle) run(ctx context.Context, l *lane) {
	for ctx.Err() == nil {
		sleep(ctx, time.Second)
		now := core.Now()
		if ctx.Err() != nil {
			c.quietUntil = now
		}
		c.note(l.health(now), now)
	}
}

func (c *chronicle) note(h uplink.Health, now core.Instant) {
	var spool uplink.SpoolHealth
	if h.Spool != nil {
		spool = *h.Spool
	}
	switch troubled := spool.Error != ""; {
	case troubled && !c.troubled:
		c.log.Warn().Str("error", spool.Error).Msg("the spool is in trouble; live publishing goes on")
	case !troubled && c.troubled:
		c.log.Info().Msg("the spool works again")
	}
	c.troubled = spool.Error != ""
	if now < c.quietUntil {
		return
	}
	if spool.Damaged > c.damaged {
		c.log.Warn().Uint64("bytes", spool.Damaged-c.damaged).Msg("skipped a damaged part of the spool")
		c.damaged, c.quietUntil = spool.Damaged, now.Add(lossEvery)
	}
	if h.Dropped > c.dropped {
		c.log.Warn().Uint64("samples", h.Dropped-c.dropped).Uint64("total", h.Dropped).Msg("dropped samples that could be neither delivered nor kept")
		c.dropped, c.quietUntil = h.Dropped, now.Add(lossEvery)
	}
}

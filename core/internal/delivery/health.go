package delivery

import (
	"math"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// A rate is the samples a second over about the last half minute.
type rate struct {
	count          int64
	since          core.Instant
	samples, taken float64 // both fade, and taken is in seconds
}

func (r *rate) update(now core.Instant) {
	if passed := now.Sub(r.since).Seconds(); passed >= 0.9 {
		fade := math.Exp(-passed / 30)
		*r = rate{since: now, samples: r.samples*fade + float64(r.count), taken: r.taken*fade + passed}
	}
}

func (l *lane) health(now core.Instant) uplink.Health {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := uplink.Health{
		Name: l.settings.Name, Connected: l.link.up, Error: l.link.failure, Connects: l.link.connects,
		Delivered: l.delivered, Dropped: l.dropped,
		Backlog:    uint64(l.waiting(l.tail)) + uint64(l.newest.count[owed]),
		BacklogAge: max(0, l.backlogAge(now)).Round(time.Millisecond).Seconds(),
	}
	if l.settings.Spool.Enabled {
		h.Spool = &uplink.SpoolHealth{
			Bytes: l.disk.stats.Bytes, MaxBytes: int64(l.settings.Spool.MaxSize), Lasts: l.spoolLasts(),
			Written: l.disk.stats.Written, Damaged: l.disk.stats.Damaged,
			Error: l.disk.trouble(), Errors: l.disk.errors,
		}
	}
	return h
}

func (l *lane) backlogAge(now core.Instant) time.Duration {
	switch oldest := max(l.tail, l.memory.first()); {
	case l.tail < oldest && l.disk.oldest != 0:
		return time.Duration(now.UnixNano() - l.disk.oldest)
	case oldest < l.head:
		return now.Sub(l.memory.queued(oldest))
	default:
		return 0
	}
}

// spoolLasts returns the seconds until the spool would be full, or nil if that cannot be told.
func (l *lane) spoolLasts() *float64 {
	if l.rate.samples < 0.5 {
		return nil
	}
	samples, stats := l.rate.samples/l.rate.taken, l.disk.stats
	// Until there is something to measure: a number with its name, and a header for each write.
	bytes := 24*samples + 64*min(samples, 1/spillAfter.Seconds())
	if stats.Appended > 100 {
		bytes = samples * float64(stats.Written) / float64(stats.Appended)
	}
	room := max(0, min(int64(l.settings.Spool.MaxSize)-stats.Bytes, l.disk.free))
	if l.disk.trouble() != "" {
		room = 0
	}
	return new(math.Floor(float64(room) / bytes))
}

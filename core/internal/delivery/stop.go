package delivery

import (
	"math"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// hurry queues what a stop is to deliver, and makes batches leave without waiting.
// Later samples come only if the buses run on, and then the next process takes over.
func (l *lane) hurry(now core.Instant) {
	l.take(now, math.MaxUint32)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.requeue(owed, math.MaxInt, now)
	l.flushTo, l.stopAt = math.MaxInt64, l.head
	l.sendable.raise()
}

// delivering reports whether a stop that has already waited so long should wait longer.
func (l *lane) delivering(waited time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A gateway that is stopped as soon as it starts has not yet heard from its broker.
	dialing := l.link.connects == 0 && l.link.failure == "" && waited < 500*time.Millisecond
	return (l.link.up || dialing) && (l.unanswered(l.stopAt) > 0 || l.disk.opening)
}

// ground lets no more samples leave.
func (l *lane) ground() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.link.grounded = true
}

// flying reports whether samples await their confirmation.
func (l *lane) flying() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unanswered(l.sent) > 0
}

// spillAll has everything that is left spooled.
func (l *lane) spillAll(now core.Instant) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.requeue(owed, math.MaxInt, now)
	l.spillTo = l.head
}

func (l *lane) logLeftovers() {
	l.mu.Lock()
	spooled := l.waiting(l.tail) - l.waiting(l.safe())
	lost := l.waiting(l.safe()) - l.waiting(l.stopAt)
	l.mu.Unlock()
	if spooled > 0 {
		l.log.Info().Int64("samples", spooled).Msg("samples wait in the spool for the next start")
	}
	if lost > 0 {
		l.log.Warn().Int64("samples", lost).Msg("stopping with samples that are neither delivered nor spooled")
	}
}

package delivery

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/spool"
)

const (
	// A call to the disk shows as an error after slowAfter. After hungAfter
	// the sender stops waiting for spooled samples, so that live ones go on.
	slowAfter, hungAfter = 3 * time.Second, 15 * time.Second
	// spillSize is the bytes of entries in one write.
	spillSize = 32 << 10
)

// A disk is a lane's view of its spool.
type disk struct {
	span    // what the spool holds
	opening bool

	stats    spool.Stats
	free     int64
	oldest   int64 // when the oldest sample was queued, in Unix nanoseconds
	failure  string
	squeezed bool // the disk is full, and old segments make room for new
	errors   uint64

	busy    bool
	busyFor time.Duration
}

func (d *disk) watch(passed time.Duration) {
	if d.busy {
		d.busyFor += passed
	}
}

func (d *disk) hung() bool { return d.busyFor >= hungAfter }

// trouble says what is wrong with the disk, if anything.
func (d *disk) trouble() string {
	switch {
	case d.busyFor >= slowAfter:
		return "the disk does not answer"
	case d.failure == "" && d.squeezed:
		return "the disk is full, so the oldest samples make room for new ones"
	default:
		return d.failure
	}
}

// withDisk changes the lane's view of its spool.
func (l *lane) withDisk(change func(*disk)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.disk)
	l.loseMissing()
}

// diskHung reports whether the sender should stop waiting for the keeper.
func (l *lane) diskHung() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.disk.hung()
}

// opened takes on the samples from first to 0, which an earlier process left.
func (l *lane) opened(first int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case first < 0 && l.link.begun: // newer values have left, which these must not replace
		l.dropped += uint64(-first)
	case first < 0:
		l.reopen(first)
		l.disk.first = first
	}
	l.disk.opening = false
	l.sendable.raise()
}

// nextSpill copies the next samples that are to be spooled, and returns their
// numbers and when the first was queued.
func (l *lane) nextSpill(entries *records) (span, core.Instant) {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := span{max(l.safe(), l.memory.first()), l.spillTo}
	if next.len() == 0 {
		return span{}, 0
	}
	return l.memory.copyOut(entries, next, spillSize), l.memory.queued(next.first)
}

// finished returns the number before which no sample is needed again.
func (l *lane) finished() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tail
}

// missing gives up samples that the spool could not return.
func (l *lane) missing(lost span) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lost.end = min(lost.end, l.disk.end, l.memory.first())
	l.drop(lost)
}

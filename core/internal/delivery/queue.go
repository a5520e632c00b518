package delivery

import (
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/selection"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

const (
	// A sample is spooled once it has been unconfirmed for spoolAfter. A batch's delay can put
	// that off until latestSpool, which still leaves time to have every sample on disk within 1 s.
	spoolAfter, latestSpool = 400 * time.Millisecond, 700 * time.Millisecond
	// holdingTick is how often the reader looks for confirmations while the rings are quiet.
	holdingTick = 100 * time.Millisecond

	// The shares are fractions of a ring that hold unconfirmed samples. Above flushShare the queue
	// sends partial batches, and above spoolShare it spools. Above lastShare, once the disk has had
	// diskGrace to catch up, it frees space in the ring; those samples then exist only in this process.
	flushShare, spoolShare, lastShare = 0.25, 0.5, 0.75
	diskGrace                         = 100 * time.Millisecond
)

// A queue holds the samples that one target has not yet confirmed. Its methods take the time as an argument
// and do no I/O, so nobody waits long for its lock.
type queue struct {
	settings  *core.Uplink
	selection selection.Selection
	log       zerolog.Logger
	// These wake the sender and the spooler.
	sendable, spoolable signal

	mu sync.Mutex
	progress
	hold        hold
	memory      memory
	memoryLimit int // in chunks
	resend      resendCount
	connection  connection
	flow        flowControl
	catchUp     catchUp
	refusals    refusals
	search      search
	disk        disk
	rate        rate

	// next is the number at which the sender goes on in each route. Earlier samples are finished, in flight or withheld.
	next      [routes]int64
	lastRoute route
	inFlight  []*group // oldest first
	// mustDrain is set while no group may be picked until all that are in flight have been answered.
	mustDrain bool

	// The samples before flushTo do not wait for others, and those before spoolTo are to be spooled.
	flushTo, spoolTo      int64
	stopAt                int64        // the head when a stop began
	nearlyFullSince       core.Instant // since when spoolShare has been passed, or 0
	maintained, spooledAt core.Instant
	delivered             uint64
	dropped               uint64
}

// A signal wakes one goroutine, and never blocks.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newQueue(target Target, log zerolog.Logger) *queue {
	now, settings := core.Now(), target.Settings
	return &queue{
		settings: settings, log: log, sendable: make(signal, 1), spoolable: make(signal, 1),
		selection:  selection.Selection{Include: settings.Include, Exclude: settings.Exclude},
		connection: connection{Capabilities: target.Capabilities}, flow: newFlowControl(target),
		catchUp: newCatchUp(settings), disk: disk{opening: settings.Spool.Enabled},
		rate: rate{since: now}, maintained: now,
	}
}

// take copies about size bytes of new samples from each ring, and reports whether it left some.
func (q *queue) take(now core.Instant, size uint64) (more bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	before, idle := q.head, q.unsent(live).len() == 0
	for _, c := range q.hold.cursors {
		more = q.copyFrom(c, size, now) || more
	}
	// A sender that is filling a batch needs to hear only of its first sample and its last.
	if q.head > before && q.connection.up && (idle || q.unsent(live).len() >= q.flow.fillTarget) {
		q.sendable.raise()
	}
	return more
}

func (q *queue) copyFrom(c *cursor, size uint64, now core.Instant) (more bool) {
	ring := c.Bus.Samples
	head := ring.Head()
	if c.read == head {
		return false
	}
	for end := min(head, c.read+size); c.read < end; {
		var entry []byte
		entry, c.read = ring.Read(c.read)
		if c.carries(shm.IDOf(entry)) {
			q.add(c, entry, now)
			q.rate.count++
		}
	}
	q.hold.marks = append(q.hold.marks, mark{end: q.head, cursor: c, position: c.read, at: now})
	return c.read < head
}

func (q *queue) add(c *cursor, entry []byte, now core.Instant) {
	var e shm.Entry
	e.Decode(entry)
	last := &c.last[e.ID]
	if last.state == undelivered { // a newer sample replaces the one that was to be queued again
		q.dropped++
	}
	if last.state != notNeeded {
		q.resend.set(last, notNeeded)
	}
	c.remember(&e, q.head)
	q.memory.add(c.Variables[e.ID], entry, now)
	q.head++
}

// maintain starts what is due, and frees the memory of samples that are done with.
func (q *queue) maintain(now core.Instant) pace {
	q.mu.Lock()
	defer q.mu.Unlock()
	// A pause of the whole process is not the disk's fault.
	q.disk.watch(min(now.Sub(q.maintained), time.Second))
	q.maintained = now
	q.rate.update(now)

	next := q.updateHold(now)
	q.memory.free(q.tail, 1)
	q.memory.free(q.disk.end, keptChunks)
	q.memory.free(q.head, q.memoryLimit)
	q.loseMissing()
	return pace{gather: q.gather(), maintain: next}
}

// updateHold lets go of the samples that are confirmed or spooled, has the others
// spooled when that is due, and returns when to look again.
func (q *queue) updateHold(now core.Instant) time.Duration {
	q.hold.endBefore(q.safe())
	share := q.hold.share()
	if share > flushShare && q.flushTo <= q.unsent(live).first && q.connection.up {
		q.flushTo = q.head
		q.sendable.raise()
	}
	spools := q.settings.Spool.Enabled
	if spools && !q.hold.empty() && (share > spoolShare || now >= q.spoolDue()) {
		q.spoolTo, q.spooledAt = q.head, now
		q.spoolable.raise()
	}
	switch {
	case share <= spoolShare:
		q.nearlyFullSince = 0
	case !spools || q.disk.failure != "":
		q.hold.shrink(spoolShare)
	case q.nearlyFullSince == 0:
		q.nearlyFullSince = now
		fallthrough
	case now.Sub(q.nearlyFullSince) < diskGrace:
		return time.Millisecond // a bus whose ring is full adds no sample, and so does not wake the reader
	default:
		q.hold.shrink(lastShare)
	}
	switch {
	case q.hold.empty():
		return time.Second
	case spools:
		return min(holdingTick, q.spoolDue().Sub(now))
	default:
		return holdingTick
	}
}

// spoolDue returns when the oldest held sample that the spooler has not been asked for is to be spooled.
func (q *queue) spoolDue() core.Instant {
	return max(q.hold.since(), q.spooledAt).Add(min(max(q.flow.delay+spoolAfter/2, spoolAfter), latestSpool))
}

// safe returns the number before which no sample depends on this process staying alive.
func (q *queue) safe() int64 { return max(q.tail, q.disk.end) }

// loseMissing gives up the samples that are neither on disk nor in memory.
func (q *queue) loseMissing() {
	inMemory := q.memory.first()
	q.drop(span{q.tail, min(q.disk.first, inMemory)})
	q.drop(span{q.disk.end, inMemory})
}

// drop gives up the samples of a span, except those in flight, which may yet be confirmed.
func (q *queue) drop(lost span) {
	lost = lost.within(q.backlog())
	if lost.len() == 0 {
		return
	}
	for _, r := range [...]route{history, live} {
		if spared := q.inFlightSpan(r); spared.len() > 0 {
			q.dropAll(span{lost.first, min(lost.end, spared.first)})
			lost.first = max(lost.first, spared.end)
		}
	}
	q.dropAll(lost)
}

// dropAll counts the waiting samples of a span as lost, except each variable's newest, which is queued again.
func (q *queue) dropAll(lost span) {
	if q.firstWaiting(lost).len() == 0 {
		return
	}
	newest := q.markForResend(undelivered, func(number int64) bool { return lost.has(number) && q.waits(number) })
	q.dropped += uint64(q.finish(lost) - newest)
	q.sendable.raise()
}

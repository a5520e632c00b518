package delivery

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

const (
	// A sample is spooled once it has been unconfirmed for spillAfter. A batch's delay
	// can put that off until latestSpill, which leaves time to write within the promised second.
	spillAfter, latestSpill = 400 * time.Millisecond, 700 * time.Millisecond
	// holdingTick is how often the pump looks for confirmations while the rings are quiet.
	holdingTick = 100 * time.Millisecond

	// As a lane holds more of a ring it stops waiting for a batch to fill, then
	// spools, and at last lets go, if the disk has had diskGrace to catch up.
	flushShare, spillShare, lastShare = 0.25, 0.5, 0.75
	diskGrace                         = 100 * time.Millisecond
)

// A lane is the queue of one target. Its methods take the time as an argument
// and do no I/O, so nobody waits long for its lock.
type lane struct {
	settings *core.Uplink
	log      zerolog.Logger
	// These wake the sender and the keeper.
	sendable, spillable signal

	mu sync.Mutex
	ledger
	hold        hold
	memory      memory
	memoryLimit int // in chunks
	newest      newest
	link        link
	disk        disk
	rate        rate

	// The samples before flushTo do not wait for others, and those before spillTo are to be spooled.
	flushTo, spillTo int64
	stopAt           int64        // the head when a stop began
	crowdedSince     core.Instant // since when spillShare has been passed, or 0
	tended, spilled  core.Instant
	delivered        uint64
	dropped          uint64
}

// A signal wakes one goroutine, and never blocks.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newLane(source Source, settings *core.Uplink, log zerolog.Logger) *lane {
	now := core.Now()
	l := &lane{
		settings: settings, log: log, sendable: make(signal, 1), spillable: make(signal, 1),
		hold: newHold(source.Rings), newest: newNewest(len(source.Variables)), link: newLink(settings),
		disk: disk{opening: settings.Spool.Enabled}, rate: rate{since: now}, tended: now,
	}
	// Memory has room for all that the rings can hold, so it overflows only after the lane has let go.
	var size uint64
	for _, ring := range source.Rings {
		size += ring.Size()
	}
	l.memoryLimit = int(max(size, 4<<20)*5/4/chunkSize) + keptChunks
	// While the rings hold every sample there is nothing to repeat, and Sparkplug has its births.
	if slices.ContainsFunc(source.Rings, func(r *shm.Ring) bool { return r.Released() > 0 }) && settings.Format != "sparkplug" {
		l.newest.recall(source)
	}
	// What newest recalled must not overtake what is still in the rings.
	l.take(now, math.MaxUint32)
	return l
}

// take copies about size bytes of new samples from each ring, and reports whether it left some.
func (l *lane) take(now core.Instant, size uint64) (more bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.head
	for i := range l.hold.rings {
		r := &l.hold.rings[i]
		head := r.Head()
		if r.read == head {
			continue
		}
		for end := min(head, r.read+size); r.read < end; {
			var entry []byte
			entry, r.read = r.Read(r.read)
			l.add(entry, now)
		}
		l.hold.marks = append(l.hold.marks, mark{end: l.head, ring: r, position: r.read, at: now})
		more = more || r.read < head
	}
	l.rate.count += l.head - before
	// A sender that is filling a batch needs to hear only of its first sample and its last.
	if l.head > before && l.link.up && (l.sent == before || l.head-l.sent >= l.link.enough) {
		l.sendable.raise()
	}
	return more
}

func (l *lane) add(entry []byte, now core.Instant) {
	if l.newest.note(entry, l.head) {
		l.dropped++
	}
	l.memory.add(entry, now)
	l.head++
}

// requeue adds up to most of the last samples that have a standing.
func (l *lane) requeue(which standing, most int, now core.Instant) {
	for range min(most, l.newest.count[which]) {
		l.add(l.newest.take(which), now)
	}
}

// tend starts what is due, and lowers each of held to the lane's hold on that ring.
func (l *lane) tend(now core.Instant, held []uint64) pace {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A pause of the whole process is not the disk's fault.
	l.disk.watch(min(now.Sub(l.tended), time.Second))
	l.tended = now
	l.rate.update(now)

	next := l.tendHold(now)
	for i := range held {
		held[i] = min(held[i], l.hold.rings[i].held)
	}
	l.memory.shed(l.tail, 1)
	l.memory.shed(l.disk.end, keptChunks)
	l.memory.shed(l.head, l.memoryLimit)
	l.loseMissing()
	return pace{nap: l.link.nap(l.head - l.sent), tend: next}
}

// tendHold ends the hold on what is safe, sees to it that the rest soon will
// be, and returns when to look again.
func (l *lane) tendHold(now core.Instant) time.Duration {
	l.hold.endBefore(l.safe())
	share := l.hold.share()
	if share > flushShare && l.flushTo <= l.sent && l.link.up {
		l.flushTo = l.head
		l.sendable.raise()
	}
	spools := l.settings.Spool.Enabled
	if spools && !l.hold.empty() && (share > spillShare || now >= l.spillDue()) {
		l.spillTo, l.spilled = l.head, now
		l.spillable.raise()
	}
	switch {
	case share <= spillShare:
		l.crowdedSince = 0
	case !spools || l.disk.failure != "":
		l.hold.shrink(spillShare)
	case l.crowdedSince == 0:
		l.crowdedSince = now
		fallthrough
	case now.Sub(l.crowdedSince) < diskGrace:
		return time.Millisecond // a full ring rings no bell
	default:
		l.hold.shrink(lastShare)
	}
	switch {
	case l.hold.empty():
		return time.Second
	case spools:
		return min(holdingTick, l.spillDue().Sub(now))
	default:
		return holdingTick
	}
}

// spillDue returns when the oldest sample that is held, and not yet on its way to the disk, has waited long enough.
func (l *lane) spillDue() core.Instant {
	return max(l.hold.since(), l.spilled).Add(min(max(l.link.delay+spillAfter/2, spillAfter), latestSpill))
}

// safe returns the number before which no sample depends on this process staying alive.
func (l *lane) safe() int64 { return max(l.tail, l.disk.end) }

// loseMissing gives up the samples that are neither on disk nor in memory.
func (l *lane) loseMissing() {
	inMemory := l.memory.first()
	l.loseRefused()
	l.drop(span{l.sent, min(l.disk.first, inMemory)})
	l.drop(span{l.disk.end, inMemory})
}

// loseRefused gives up the refused samples that could not be sent again.
func (l *lane) loseRefused() {
	oldest := l.memory.first()
	if l.tail < l.disk.end {
		oldest = min(oldest, l.disk.first)
	}
	if lost := l.link.refused.within(span{l.tail, oldest}); lost.len() > 0 {
		l.dropped += uint64(l.waiting(lost.first) - l.waiting(lost.end))
		l.link.gaveUp = true
		l.confirm(lost.end)
	}
}

// drop counts the samples of a span as lost, except each variable's newest, which is owed.
func (l *lane) drop(lost span) {
	lost.first = max(lost.first, l.sent)
	if n := l.lose(lost); n > 0 {
		l.dropped += uint64(n - l.newest.mark(lost, owed))
		l.sendable.raise()
	}
}

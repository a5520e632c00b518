package delivery

import (
	"cmp"
	"math"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const (
	// With one sample to a message, these bound one Send and all that are unconfirmed.
	plainGroup, plainWindow = 256, 1024
	// Plain NATS is confirmed by pings, and so fast that plainWindow would last it a millisecond.
	natsGroup, natsWindow = 1024, 64 << 10
	// batchWindow is the most full batches that are unconfirmed.
	batchWindow = 8
	// leastWindow is where a connection starts, so that even a very slow one gets something confirmed.
	leastWindow = 32
	// maxGroupSize ends a group of large values early, and heavySample is the bytes that weigh as one more sample.
	maxGroupSize, heavySample = 1 << 20, 128
	// tolerableQueue is how long samples may queue on the way before the window shrinks.
	tolerableQueue = 2 * time.Second
)

// A link is a lane's view of its connection.
type link struct {
	// Samples go in groups of at most group, and wait up to delay for there to be enough.
	group, enough int64
	delay         time.Duration
	widest        int64
	retains       bool // the broker keeps each variable's last sample, unless it restarts

	up       bool
	failure  string
	connects uint64
	begun    bool  // something has been sent
	grounded bool  // nothing more may be
	liveFrom int64 // the first sample that came during this connection
	// refused are the samples that this connection's broker has refused, while it has taken none.
	refused span
	gaveUp  bool // a session has dropped samples since the last connection began

	window, inFlight int64
	quickest         time.Duration // of this connection's confirmations
}

func newLink(settings *core.Uplink) link {
	if settings.Format == "batch" || settings.Format == "sparkplug" {
		group := int64(settings.Batch.MaxSamples)
		return link{group: group, enough: group, delay: settings.Batch.MaxDelay, widest: max(batchWindow*group, plainWindow)}
	}
	scheme, _, _ := strings.Cut(strings.ToLower(settings.URL), "://")
	nats := scheme == "nats" || scheme == "tls"
	if nats && settings.JetStream == nil {
		return link{group: natsGroup, enough: 1, widest: natsWindow}
	}
	retains := !nats && (settings.Retain == nil || *settings.Retain)
	return link{group: plainGroup, enough: 1, widest: plainWindow, retains: retains}
}

// nap returns how long a new sample may lie in its ring while so many are unsent.
func (k *link) nap(unsent int64) time.Duration {
	switch {
	case !k.up:
		return longestNap
	case unsent > 2*k.widest:
		return max(k.gathering(), 2*time.Millisecond) // it would wait that long anyway
	default:
		return k.gathering()
	}
}

// gathering is the part of a batch's delay that its samples may spend in the rings.
func (k *link) gathering() time.Duration { return min(k.delay/4, longestNap) }

// room returns how many of the unsent samples may leave now: a whole group or none.
func (k *link) room(unsent int64) int64 {
	n := min(unsent, k.group, max(k.window, k.enough))
	if k.grounded || k.inFlight > 0 && k.inFlight+n > k.window {
		return 0
	}
	return n
}

// adapt widens the window after a prompt confirmation. After a late one it
// narrows it, so that pings, results and the status do not queue behind a backlog.
func (k *link) adapt(weight int64, took time.Duration) {
	k.inFlight -= weight
	if k.quickest = min(k.quickest, took); took > k.quickest+tolerableQueue {
		weight = -weight
	}
	k.window = min(max(k.window+weight, leastWindow), k.widest)
}

// connected starts a connection.
func (l *lane) connected() {
	l.mu.Lock()
	defer l.mu.Unlock()
	k := &l.link
	k.up, k.failure, k.liveFrom = true, "", l.head
	k.window, k.inFlight, k.quickest = leastWindow, 0, math.MaxInt64
	// What the last session dropped, this one may carry. Sparkplug has its births for that.
	if k.connects++; k.retains && k.connects > 1 || k.gaveUp && l.settings.Format != "sparkplug" {
		l.newest.mark(span{unnumbered, l.tail}, doubted)
	}
	k.gaveUp = false
}

// disconnected makes everything that was in flight wait again.
func (l *lane) disconnected(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.link.up, l.link.failure, l.link.refused, l.sent = false, cause.Error(), span{}, l.tail
	l.loseMissing()
}

// A turn tells the sender what to do next.
type turn struct {
	// send are samples that now count as in flight: in the sender's page, or else copied from memory.
	send     span
	fromPage bool
	liveFrom int64
	// fetch are samples to read from the spool first.
	fetch span
	// With neither, the sender waits for a signal, or for this long if it is not 0.
	wait time.Duration
}

// nextTurn picks the next group, given the spooled samples that the sender has at hand.
func (l *lane) nextTurn(now core.Instant, page span, entries *records) turn {
	l.mu.Lock()
	defer l.mu.Unlock()
	k := &l.link
	if l.disk.opening && !l.disk.hung() {
		return turn{wait: holdingTick} // the spool may hold older samples
	}
	if l.disk.hung() {
		l.drop(span{l.sent, l.memory.first()})
	}
	l.requeue(owed, int(k.group), now)
	if l.head-l.sent < k.group { // repeats give way to a backlog
		l.requeue(doubted, int(k.group), now)
	}

	next := l.unsent()
	if next.end = next.first + k.room(next.len()); next.len() == 0 {
		return turn{}
	}
	t := turn{liveFrom: k.liveFrom}
	switch {
	case next.first >= l.memory.first():
		due := l.memory.queued(next.first).Add(k.delay - k.gathering())
		if l.head-l.sent < k.enough && next.first >= max(l.flushTo, k.liveFrom) && now < due {
			return turn{wait: due.Sub(now)}
		}
		t.send = l.memory.copyOut(entries, next, maxGroupSize)
	case page.has(next.first):
		t.send, t.fromPage = next.within(page), true
	default:
		// A page is a whole number of groups, so that none is cut short.
		return turn{fetch: span{next.first, min(next.first+max(plainWindow/k.group, 1)*k.group, l.disk.end)}}
	}
	k.begun = true
	l.send(t.send.end)
	return t
}

// took notes the weight of a group that is about to be sent.
func (l *lane) took(weight int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.link.inFlight += weight
}

// confirmed takes the broker's answer to the oldest group in flight.
func (l *lane) confirmed(f flight, now core.Instant) {
	l.mu.Lock()
	defer l.mu.Unlock()
	k := &l.link
	if f.receipt.Refusal != "" {
		k.refused, k.failure = span{l.tail, f.end}, cmp.Or(k.failure, f.receipt.Refusal)
	} else {
		dropped := l.waiting(l.tail) - l.waiting(f.first) + int64(f.receipt.Dropped) // with what was refused before
		l.delivered += uint64(f.len() - int64(f.receipt.Dropped))
		l.dropped += uint64(dropped)
		k.refused, k.failure, k.gaveUp = span{}, "", k.gaveUp || dropped > 0
		l.confirm(f.end)
	}
	k.adapt(f.weight, now.Sub(f.sent))
	if l.sent < l.head {
		l.sendable.raise()
	}
}

// unanswered counts the samples before end that the broker has neither confirmed nor refused.
func (l *lane) unanswered(end int64) int64 {
	from := l.tail
	if l.link.refused.len() > 0 {
		from = max(from, l.link.refused.end)
	}
	return max(0, l.waiting(from)-l.waiting(end))
}

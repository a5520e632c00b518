// Package delivery carries samples from the rings to every uplink, at least once
// and in order, through outages and crashes.
//
// Each uplink has a queue of numbered samples, of which the newer part is in memory
// and the older on disk. Three kinds of goroutine work on it:
//
//	the reader   one for all queues, copies samples from the buses' rings into each
//	the sender   keeps a session open, sends, and forgets what is confirmed
//	the spooler  writes to the spool what is not confirmed soon, and reads it back
//
// A sample stays in its ring, which outlives this process, until every queue has
// had it confirmed or spooled. So a crash loses nothing, although a broker that
// answers promptly costs no writes to disk. The reader waits for neither the network
// nor a disk, and a queue that would let a ring fill up must let go of that ring.
//
// The sender sends samples in groups, as fast as the flow control allows (flow.go, throttle.go). It passes over
// the variables that the broker refuses, and tries them again later (refusals.go, retries.go, search.go).
// With catch_up: live_first it works at two places in the queue, the newest samples and the backlog (livefirst.go).
package delivery

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// An Input is where samples come from.
type Input struct {
	// Feeds are in the order in which their buses were started.
	Feeds []Feed
	// Bell rings when a bus has new samples.
	Bell *shm.Bell
	Boot string
	// Restarted is set if an earlier uplink process has read the same rings, and may have published what they hold.
	Restarted bool
}

// A Target is one uplink.
type Target struct {
	Settings     *core.Uplink
	Dial         uplink.Dialer
	Capabilities uplink.Capabilities
	Dir          string // its spool folder
}

// A Delivery serves its targets until Stop.
type Delivery struct {
	reader   *reader
	spoolers []*spooler

	stopReader, stopSenders context.CancelFunc
	reading, sending        sync.WaitGroup
}

const (
	// stuckAfter is the silence of the reader, which wakes each second, that counts as a hang.
	stuckAfter = 10 * time.Second
	// After Stop's deadline, what is in flight gets confirmTime to be confirmed. Then
	// sessions get closeTime to say goodbye, and disks to take the rest.
	confirmTime, closeTime = 500 * time.Millisecond, 2 * time.Second
)

// Start begins to deliver. Absent brokers and bad disks show in Health.
func Start(input Input, targets []Target, log zerolog.Logger) *Delivery {
	return start(input, targets, log, openSpool)
}

func start(input Input, targets []Target, log zerolog.Logger, open opener) *Delivery {
	d := &Delivery{reader: &reader{bell: input.Bell}}
	for _, target := range targets {
		q := newQueue(target, log.With().Str("uplink", target.Settings.Name).Logger())
		q.catchUp.due = q.catchUp.enabled && input.Restarted
		d.reader.queues = append(d.reader.queues, q)
	}
	d.reader.heartbeat.Store(int64(core.Now()))
	d.reader.reconfigure(input.Feeds)

	var reading, sending context.Context
	reading, d.stopReader = context.WithCancel(context.Background())
	sending, d.stopSenders = context.WithCancel(context.Background())
	for i, target := range targets {
		q := d.reader.queues[i]
		s := &sender{queue: q, dial: target.Dial, converter: converter{boot: input.Boot}}
		if target.Settings.Spool.Enabled {
			s.spooler = newSpooler(q, input.Boot, target.Dir, open)
			d.spoolers = append(d.spoolers, s.spooler)
			go s.spooler.run()
		}
		d.sending.Go(func() { s.run(sending) })
		d.sending.Go(func() { (&healthLogger{log: q.log}).run(sending, q) })
	}
	d.reading.Go(func() { d.reader.run(reading) })
	return d
}

// Reconfigure switches to the feeds of a reload, without disturbing a connection. They are
// in the order in which their buses were started, and include every bus that runs.
func (d *Delivery) Reconfigure(feeds []Feed) { d.reader.reconfigure(feeds) }

// Health returns the state of each target, in their order.
func (d *Delivery) Health() []uplink.Health {
	all := make([]uplink.Health, len(d.reader.queues))
	for i, q := range d.reader.queues {
		all[i] = q.health(core.Now())
	}
	return all
}

// OnlyBatches reports whether every target lets samples wait for a batch so long that a few milliseconds do not matter.
func (d *Delivery) OnlyBatches() bool {
	return !slices.ContainsFunc(d.reader.queues, func(q *queue) bool {
		q.mu.Lock()
		defer q.mu.Unlock()
		return q.flow.ringDelay() < longestGather
	})
}

// Alive reports whether the rings are being read.
func (d *Delivery) Alive() bool {
	return core.Now().Sub(core.Instant(d.reader.heartbeat.Load())) < stuckAfter
}

// Stop delivers to the brokers that are there until ctx ends, spools the rest and
// closes the sessions. It takes at most 2.5 s more than ctx allows. Samples
// that come after the call may be left in the rings, which are not touched once it returns.
func (d *Delivery) Stop(ctx context.Context) {
	d.drain(ctx)
	d.stopReader()
	d.reading.Wait()
	d.stopSenders()
	for _, q := range d.reader.queues {
		q.spoolAll(core.Now())
	}
	closing, cancel := context.WithTimeout(context.Background(), closeTime)
	defer cancel()
	for _, spooler := range d.spoolers {
		close(spooler.stop)
	}
	for _, spooler := range d.spoolers {
		select {
		case <-spooler.done:
		case <-closing.Done():
		}
	}
	d.sending.Wait()
	d.reader.close()
	for _, q := range d.reader.queues {
		q.logLeftovers()
	}
}

// drain waits until no queue can deliver more. If ctx ends first, it still waits a moment for
// the samples in flight, because a session that is cut off in mid-message cannot say goodbye.
func (d *Delivery) drain(ctx context.Context) {
	began := core.Now()
	for _, q := range d.reader.queues {
		q.beginStop(began)
	}
	d.waitWhile(ctx, func(q *queue) bool { return q.delivering(core.Now().Sub(began)) })

	confirming, cancel := context.WithTimeout(context.Background(), confirmTime)
	defer cancel()
	for _, q := range d.reader.queues {
		q.stopSending()
	}
	d.waitWhile(confirming, (*queue).awaitsConfirmation)
}

func (d *Delivery) waitWhile(ctx context.Context, busy func(*queue) bool) {
	for ctx.Err() == nil && slices.ContainsFunc(d.reader.queues, busy) {
		time.Sleep(2 * time.Millisecond)
	}
}

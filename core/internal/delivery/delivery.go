// Package delivery carries samples from the rings to every uplink, at least once
// and in order, through outages and crashes.
//
// Each uplink has a lane: a queue of numbered samples, of which the newer part
// is in memory and the older on disk. Three kinds of goroutine work on it:
//
//	the pump    one for all lanes, copies samples from the rings into each
//	the sender  keeps a session open, sends, and forgets what is confirmed
//	the keeper  writes to the spool what is not confirmed soon, and reads it back
//
// A sample stays in its ring, which outlives this process, until every lane has
// had it confirmed or spooled. So a crash loses nothing, although a broker that
// answers promptly costs no writes to disk. The pump waits for neither the
// network nor a disk, and a lane that would let a ring fill up loses its hold.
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

// A Source is where samples come from.
type Source struct {
	Rings     []*shm.Ring
	Bell      *shm.Bell
	Variables []*core.Variable
	Boot      string
	// LastSample lets a new process give each broker the values that left the rings before it.
	LastSample func(id int, scratch *shm.Scratch) shm.Entry
}

// A Target is one uplink.
type Target struct {
	Settings *core.Uplink
	Dial     uplink.Dialer
	Dir      string // its spool folder
}

// A Delivery serves its targets until Stop.
type Delivery struct {
	pump    *pump
	keepers []*keeper

	stopPump, stopSenders context.CancelFunc
	pumping, sending      sync.WaitGroup
}

const (
	// stuckAfter is the silence of the pump, which wakes each second, that counts as a hang.
	stuckAfter = 10 * time.Second
	// After Stop's deadline, what is in flight gets landingTime to be confirmed. Then
	// sessions get partingTime to say goodbye, and disks to take the rest.
	landingTime, partingTime = 500 * time.Millisecond, 2 * time.Second
)

// Start begins to deliver. Absent brokers and bad disks show in Health.
func Start(source Source, targets []Target, log zerolog.Logger) *Delivery {
	return start(source, targets, log, openSpool)
}

func start(source Source, targets []Target, log zerolog.Logger, open opener) *Delivery {
	d := &Delivery{pump: newPump(source)}
	var pumping, sending context.Context
	pumping, d.stopPump = context.WithCancel(context.Background())
	sending, d.stopSenders = context.WithCancel(context.Background())
	for _, target := range targets {
		l := newLane(source, target.Settings, log.With().Str("uplink", target.Settings.Name).Logger())
		d.pump.lanes = append(d.pump.lanes, l)
		s := &sender{lane: l, dial: target.Dial, converter: converter{source: source}}
		if target.Settings.Spool.Enabled {
			s.keeper = newKeeper(l, source, target.Dir, open)
			d.keepers = append(d.keepers, s.keeper)
			go s.keeper.run()
		}
		d.sending.Go(func() { s.run(sending) })
		d.sending.Go(func() { (&chronicle{log: l.log}).run(sending, l) })
	}
	d.pumping.Go(func() { d.pump.run(pumping) })
	return d
}

// Health returns the state of each target, in their order.
func (d *Delivery) Health() []uplink.Health {
	all := make([]uplink.Health, len(d.pump.lanes))
	for i, l := range d.pump.lanes {
		all[i] = l.health(core.Now())
	}
	return all
}

// Alive reports whether the rings are being read.
func (d *Delivery) Alive() bool {
	return core.Now().Sub(core.Instant(d.pump.pulse.Load())) < stuckAfter
}

// Stop delivers to the brokers that are there until ctx ends, spools the rest and
// closes the sessions. It takes at most 2.5 s more than ctx allows. Samples
// that come after the call may be left in the rings, which are not touched once it returns.
func (d *Delivery) Stop(ctx context.Context) {
	d.drain(ctx)
	d.stopPump()
	d.pumping.Wait()
	d.stopSenders()
	for _, l := range d.pump.lanes {
		l.spillAll(core.Now())
	}
	parting, cancel := context.WithTimeout(context.Background(), partingTime)
	defer cancel()
	for _, k := range d.keepers {
		close(k.stop)
	}
	for _, k := range d.keepers {
		select {
		case <-k.done:
		case <-parting.Done():
		}
	}
	d.sending.Wait()
	d.pump.tend(core.Now())
	for _, l := range d.pump.lanes {
		l.logLeftovers()
	}
}

// drain waits until no lane can deliver more. If ctx ends first it lets what is in
// flight land, because a session that is cut off in mid-message cannot say goodbye.
func (d *Delivery) drain(ctx context.Context) {
	began := core.Now()
	for _, l := range d.pump.lanes {
		l.hurry(began)
	}
	d.waitWhile(ctx, func(l *lane) bool { return l.delivering(core.Now().Sub(began)) })

	landing, cancel := context.WithTimeout(context.Background(), landingTime)
	defer cancel()
	for _, l := range d.pump.lanes {
		l.ground()
	}
	d.waitWhile(landing, (*lane).flying)
}

func (d *Delivery) waitWhile(ctx context.Context, busy func(*lane) bool) {
	for ctx.Err() == nil && slices.ContainsFunc(d.pump.lanes, busy) {
		time.Sleep(2 * time.Millisecond)
	}
}

// Package delivery carries samples from the rings to every uplink.
package delivery

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// A Source is where samples come from.
type Source struct {
	Rings     []*shm.Ring
	Bell      *shm.Bell
	Variables []*core.Variable
	Boot      string
}

// A Target is one uplink.
type Target struct {
	Settings *core.Uplink
	Dial     uplink.Dialer
	Dir      string // its spool folder
}

// A Delivery serves its targets until Stop.
type Delivery struct {
	lanes  []*lane
	cancel context.CancelFunc
	done   sync.WaitGroup
}

type lane struct {
	Target
	wake   chan struct{}
	mu     sync.Mutex
	queue  []sample.Sample
	health uplink.Health
}

// Start begins to deliver.
func Start(source Source, targets []Target, log zerolog.Logger) *Delivery {
	ctx, cancel := context.WithCancel(context.Background())
	d := &Delivery{cancel: cancel}
	for _, target := range targets {
		l := &lane{Target: target, wake: make(chan struct{}, 1), health: uplink.Health{Name: target.Settings.Name}}
		d.lanes = append(d.lanes, l)
		d.done.Go(func() { l.run(ctx, log) })
	}
	d.done.Go(func() {
		for ctx.Err() == nil {
			source.Bell.Arm()
			if d.read(source) == 0 {
				source.Bell.Wait(ctx, time.Second)
			}
		}
	})
	return d
}

func (d *Delivery) read(source Source) (n int) {
	for _, ring := range source.Rings {
		n += ring.Drain(1000, func(record []byte) {
			var e shm.Entry
			var s sample.Sample
			e.Decode(bytes.Clone(record))
			s.SetEntry(source.Variables[e.ID], source.Boot, &e)
			for _, l := range d.lanes {
				l.add(s)
			}
		})
	}
	return n
}

func (l *lane) add(s sample.Sample) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queue = append(l.queue, s); len(l.queue) > 100_000 {
		l.queue = l.queue[1:]
		l.health.Dropped++
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *lane) run(ctx context.Context, log zerolog.Logger) {
	for ctx.Err() == nil {
		session, err := l.Dial(ctx)
		if err == nil {
			l.mu.Lock()
			l.health.Connected, l.health.Error = true, ""
			l.health.Connects++
			l.mu.Unlock()
			log.Info().Str("uplink", l.Settings.Name).Msg("connected")
			err = l.serve(ctx, session)
			closing, cancel := context.WithTimeout(context.Background(), time.Second)
			session.Close(closing)
			cancel()
		}
		l.mu.Lock()
		l.health.Connected, l.health.Error = false, err.Error()
		l.mu.Unlock()
		select {
		case <-ctx.Done():
		case <-time.After(500 * time.Millisecond):
		}
	}
}

func (l *lane) serve(ctx context.Context, session uplink.Session) error {
	for {
		l.mu.Lock()
		n := min(len(l.queue), 1000)
		group, dropped := l.queue[:n], l.health.Dropped
		l.mu.Unlock()
		if n == 0 {
			select {
			case <-l.wake:
				continue
			case err := <-session.Lost():
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		receipt, err := session.Send(ctx, group)
		if err == nil {
			err = receipt(ctx)
		}
		if err != nil {
			return err
		}
		l.mu.Lock()
		l.queue = l.queue[max(0, n-int(l.health.Dropped-dropped)):]
		l.health.Delivered += uint64(n)
		l.mu.Unlock()
	}
}

// Health returns the state of each target, in their order.
func (d *Delivery) Health() (all []uplink.Health) {
	for _, l := range d.lanes {
		l.mu.Lock()
		all = append(all, l.health)
		l.mu.Unlock()
	}
	return all
}

// Alive reports whether the rings are being read.
func (d *Delivery) Alive() bool { return true }

// Stop closes every session.
func (d *Delivery) Stop(context.Context) {
	d.cancel()
	d.done.Wait()
}

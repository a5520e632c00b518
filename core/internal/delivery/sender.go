package delivery

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

const (
	shortestBackoff, longestBackoff = 100 * time.Millisecond, 3 * time.Second
	// A connection has proved itself once it has lasted this long.
	steadyAfter = 2 * time.Second
)

var errStopped = errors.New("the gateway is stopping")

// A sender serves one lane's broker.
type sender struct {
	lane   *lane
	dial   uplink.Dialer
	keeper *keeper // nil without a spool
	converter
	page   page
	outage outage
}

// A flight is a group of samples that awaits confirmation.
type flight struct {
	span
	weight  int64
	sent    core.Instant
	receipt uplink.Receipt
}

// run connects, for ever.
func (s *sender) run(ctx context.Context) {
	backoff, suspect := shortestBackoff, false
	defer s.lane.disconnected(errStopped)
	for ctx.Err() == nil {
		session, err := s.dial(ctx)
		if err == nil {
			var proved bool
			if proved, err = s.serve(ctx, session, suspect); proved {
				backoff = shortestBackoff
			}
			suspect = !proved
		}
		if ctx.Err() != nil {
			return
		}
		s.lane.disconnected(err)
		s.outage.note(err, s.lane.log)
		// The jitter keeps a fleet from returning to its broker all at once.
		sleep(ctx, backoff/2+rand.N(backoff/2))
		backoff = min(2*backoff, longestBackoff)
	}
}

func (s *sender) sayUp() {
	s.outage = nil
	s.lane.log.Info().Uint64("backlog", s.lane.health(core.Now()).Backlog).Msg("uplink connected")
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// serve uses a session until it fails. One that follows a short-lived session is
// suspect, and is not logged until it has proved itself.
func (s *sender) serve(ctx context.Context, session uplink.Session, suspect bool) (proved bool, err error) {
	s.lane.connected()
	if !suspect {
		s.sayUp()
	}
	ctx, fail := context.WithCancelCause(ctx)
	flights := make(chan flight, plainWindow)
	prove := func() {
		if proved = true; suspect {
			s.sayUp()
		}
	}
	var helpers sync.WaitGroup
	helpers.Go(func() { fail(s.awaitReceipts(ctx, flights)) })
	helpers.Go(func() { fail(watch(ctx, session, prove)) })
	fail(s.sendAll(ctx, session, flights))
	helpers.Wait()

	err = context.Cause(ctx)
	s.lane.disconnected(err)
	parting, cancel := context.WithTimeout(context.Background(), partingTime)
	defer cancel()
	session.Close(parting)
	return proved, err
}

func watch(ctx context.Context, session uplink.Session, prove func()) error {
	steady := time.After(steadyAfter)
	for {
		select {
		case <-steady:
			prove()
		case err := <-session.Lost():
			return cmp.Or(err, errors.New("the connection was closed"))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *sender) awaitReceipts(ctx context.Context, flights <-chan flight) error {
	for {
		select {
		case f := <-flights:
			if err := f.receipt.Wait(ctx); err != nil {
				return err
			}
			s.lane.confirmed(f, core.Now())
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *sender) sendAll(ctx context.Context, session uplink.Session, flights chan<- flight) error {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for ctx.Err() == nil {
		t := s.lane.nextTurn(core.Now(), s.page.span, &s.entries)
		switch {
		case t.send.len() > 0:
			f, err := s.send(ctx, session, t)
			if err != nil {
				return err
			}
			select {
			case flights <- f:
			case <-ctx.Done():
			}
		case t.fetch.len() > 0:
			s.page = s.keeper.fetch(ctx, t.fetch)
		default:
			var due <-chan time.Time
			if t.wait > 0 {
				timer.Reset(t.wait)
				due = timer.C
			}
			select {
			case <-s.lane.sendable:
			case <-due:
			case <-ctx.Done():
			}
		}
	}
	return ctx.Err()
}

func (s *sender) send(ctx context.Context, session uplink.Session, t turn) (f flight, err error) {
	var samples []sample.Sample
	if t.fromPage {
		samples = s.page.samples[t.send.first-s.page.first:][:t.send.len()]
	} else {
		samples = s.convert()
	}
	f = flight{span: t.send, weight: t.send.len(), sent: core.Now()}
	for i := range samples {
		samples[i].Replayed = t.send.first+int64(i) < t.liveFrom
		f.weight += int64(len(samples[i].Value.Data) / heavySample)
	}
	s.lane.took(f.weight)
	f.receipt, err = session.Send(ctx, samples)
	return f, err
}

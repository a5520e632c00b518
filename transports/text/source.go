package text

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const (
	firstRetry, lastRetry = 100 * time.Millisecond, 2 * time.Second
	// checkInterval is the longest that a port's settings go unchecked.
	checkInterval = time.Second
)

var errStopped = errors.New("the bus has stopped")

// A source runs each device of a bus on a goroutine of its own.
type source struct {
	runners map[*core.Device]*runner
	// startDraining closes the channel that every runner has in its field draining.
	startDraining func()
}

// A runner keeps one device connected, and gives its session bytes, commands and the time.
type runner struct {
	*device
	host core.SourceHost
	jobs chan *job

	draining <-chan struct{}
	// busy is set while a session may send a request, or waits for an answer.
	busy atomic.Bool

	past     history
	handover core.Handover
	saved    savedState
}

func newSource(devices []*device, host core.SourceHost) *source {
	draining := make(chan struct{})
	s := &source{runners: map[*core.Device]*runner{}, startDraining: sync.OnceFunc(func() { close(draining) })}
	handover := core.HandoverOf(host)
	for _, d := range devices {
		s.runners[&d.Device] = &runner{
			device: d, host: host, jobs: make(chan *job), draining: draining, handover: handover,
		}
	}
	return s
}

// Run implements core.Source.
func (s *source) Run(ctx context.Context) error {
	var running sync.WaitGroup
	for _, r := range s.runners {
		running.Go(func() { r.run(ctx) })
	}
	running.Wait()
	return ctx.Err()
}

// Drain starts no more requests, and reports whether none is open. The gateway calls it before it stops the bus.
func (s *source) Drain() (done bool) {
	s.startDraining()
	for _, r := range s.runners {
		if r.busy.Load() {
			return false
		}
	}
	return true
}

// Execute implements core.Source.
func (s *source) Execute(ctx context.Context, command *core.Command) core.Result {
	r := s.runners[command.Device]
	j, err := r.newJob(command)
	if err != nil {
		return core.Result{Outcome: core.Rejected, Reason: err.Error()}
	}
	select {
	case r.jobs <- j:
		return <-j.done // the session ends every job that it takes, within its timeout
	case <-time.After(command.Expires.Sub(core.Now())):
		return core.Result{Outcome: core.Rejected, Reason: reasonExpired}
	case <-r.draining:
		return core.Result{Outcome: core.Rejected, Reason: errStopped.Error()}
	case <-ctx.Done():
		return core.Result{Outcome: core.Rejected, Reason: errStopped.Error()}
	}
}

func (r *runner) run(ctx context.Context) {
	r.inherit(core.Now())
	for pause := firstRetry; ctx.Err() == nil; pause = min(2*pause, lastRetry) {
		began := time.Now()
		conn, err := r.connect(ctx)
		if err == nil {
			err = r.serve(ctx, conn)
			if time.Since(began) > lastRetry {
				pause = firstRetry
			}
		}
		r.past.drained = false // a device that has been away may have restarted
		r.host.Link(&r.Device, err.Error())
		select {
		case <-time.After(pause):
		case j := <-r.jobs:
			j.finish(core.Result{Outcome: core.Rejected, Reason: err.Error()})
		case <-ctx.Done():
		}
	}
}

// serve runs a session until its connection fails or ctx ends, and closes the connection.
func (r *runner) serve(ctx context.Context, conn connection) error {
	chunks := make(chan chunk, 1)
	var readErr error // valid once chunks is closed
	go func() {
		defer close(chunks)
		for {
			var c chunk
			c, readErr = conn.read()
			if readErr != nil {
				return
			}
			chunks <- c
		}
	}()

	s := newSession(r.device, r.host, conn, core.Now(), r.historyAt(core.Now()))
	r.busy.Store(true)
	defer r.busy.Store(false)
	draining := r.draining
	timer := time.NewTimer(0)
	defer timer.Stop()
	for s.err == nil {
		select {
		case c, open := <-chunks:
			if open {
				s.receive(core.Now(), c)
			} else {
				s.err = readErr
			}
		case j := <-r.jobs:
			s.submit(j)
		case <-draining:
			s.draining, draining = true, nil
		case <-timer.C:
		case <-ctx.Done():
		}
		// Bytes that are waiting arrived before the next request, and must not count as its answer.
		if len(chunks) > 0 {
			s.receive(core.Now(), <-chunks)
		}
		if ctx.Err() != nil {
			s.err = errStopped
		}
		if s.err == nil {
			s.err = conn.check()
		}
		if s.err == nil {
			timer.Reset(min(s.step(core.Now()).Sub(core.Now()), checkInterval))
			r.save(s)
			r.busy.Store(!s.draining || s.current != nil)
		}
	}

	r.past = s.close(core.Now(), s.err.Error())
	conn.close()
	for c := range chunks {
		s.discard(core.Now(), c.data, "the connection has ended")
	}
	return s.err
}

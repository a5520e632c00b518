// Package supervisor keeps a child process alive and up to date.
//
// A [Child] is a succession of processes. When one dies or hangs, the next is started, after
// a pause that grows if they keep dying. No process outlives the supervisor.
//
// The supervisor tells a process what to do in messages. Each message describes the whole
// wanted state and not a change to it, so a new process needs only the latest one.
package supervisor

import (
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
)

// A Spec describes a child whose messages have bodies of type T. The child reads
// them from an Inbox, and stops in good order when that fails.
type Spec[T any] struct {
	Name    string
	Command func() *exec.Cmd
	// Message describes what the process is to do now. First is set for a process's first message.
	Message func(first bool) (Message[T], error)
	// Heartbeats returns named numbers that each keep changing while the process works.
	Heartbeats func() map[string]int64
	// Startup, Hang and Shutdown are how long the process may take to give its first
	// heartbeats or acknowledge a message, to give its next heartbeats, and to stop. Then it is killed.
	Startup        func() time.Duration
	Hang, Shutdown time.Duration
	// TimerSlack, unless it is 0, is how late the kernel may fire the process's timers.
	TimerSlack time.Duration
	// Ended runs after each process has been reaped, before the next is started.
	Ended func(restarting bool)
}

// A Child is a succession of processes.
type Child[T any] struct {
	spec    Spec[T]
	log     zerolog.Logger
	working atomic.Bool

	syncWanted    chan struct{}
	kill          chan error
	stop, stopped chan struct{}
	stopOnce      sync.Once

	mutex   sync.Mutex
	waiters []chan<- bool // the callers of Sync for whom no message has been made yet
	paused  bool          // no process runs, and none is being started
}

const (
	checkInterval = 250 * time.Millisecond
	// A process that lived this long is restarted at once.
	steadyAfter               = 5 * time.Second
	firstBackoff, lastBackoff = 100 * time.Millisecond, 10 * time.Second
)

// Start starts the child and keeps it running until Stop. The channel is that of a Sync for the first message.
func Start[T any](spec Spec[T], log zerolog.Logger) (child *Child[T], acknowledged <-chan bool) {
	c := &Child[T]{
		spec: spec, log: log.With().Str("child", spec.Name).Logger(),
		syncWanted: make(chan struct{}, 1), kill: make(chan error, 1), stop: make(chan struct{}),
		stopped: make(chan struct{}),
	}
	acknowledged = c.Sync()
	go c.keepAlive()
	return c, acknowledged
}

// Working reports whether a process runs and is giving its heartbeats.
func (c *Child[T]) Working() bool { return c.working.Load() }

// Sync has a new message sent. The channel yields true once the process has acknowledged that
// message, and false once the process has ended without doing so. Either way, no process is
// then acting on an older message.
func (c *Child[T]) Sync() <-chan bool {
	done := make(chan bool, 1)
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.paused {
		done <- false
		return done
	}
	c.waiters = append(c.waiters, done)
	select {
	case c.syncWanted <- struct{}{}:
	default:
	}
	return done
}

// Kill ends the present process, which is then restarted like one that has died.
func (c *Child[T]) Kill(cause error) {
	select {
	case c.kill <- cause:
	default:
	}
}

// BeginStop asks the child to end. The channel is closed once it has.
func (c *Child[T]) BeginStop() (stopped <-chan struct{}) {
	c.stopOnce.Do(func() { close(c.stop) })
	return c.stopped
}

// Stop ends the child and waits for it.
func (c *Child[T]) Stop() { <-c.BeginStop() }

// takeWaiters returns the callers of Sync so far, and says whether later ones will have a process to wait for.
func (c *Child[T]) takeWaiters(paused bool) (waiters []chan<- bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	select {
	case <-c.syncWanted:
	default:
	}
	waiters, c.waiters, c.paused = c.waiters, nil, paused
	return waiters
}

func answer(waiters []chan<- bool, acknowledged bool) {
	for _, waiter := range waiters {
		waiter <- acknowledged
	}
}

func (c *Child[T]) keepAlive() {
	defer close(c.stopped)
	// The kernel kills the child when the thread that started it ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var backoff time.Duration
	for {
		started := time.Now()
		p := &process[T]{child: c, waiters: c.takeWaiters(false)}
		err := p.run()
		c.working.Store(false)
		c.spec.Ended(err != nil)
		answer(append(p.waiters, c.takeWaiters(true)...), false)
		if err == nil {
			return
		}
		if time.Since(started) > steadyAfter {
			backoff = 0
		}
		c.log.Error().Err(err).Stringer("restart_in", backoff).Msg("a process of the gateway ended")
		select {
		case <-time.After(backoff):
		case <-c.stop:
			return
		}
		backoff = min(max(2*backoff, firstBackoff), lastBackoff)
	}
}

// A process is one run of a Child.
type process[T any] struct {
	child  *Child[T]
	cmd    *exec.Cmd
	sender *sender[T]
	exited chan struct{}

	// sent yields the outcome of the message that is under way, for which waiters wait. It is nil if there is none.
	sent       chan error
	waiters    []chan<- bool
	unanswered time.Duration
}

// run returns once the process has been reaped, and returns nil only after Stop.
func (p *process[T]) run() error {
	sender, input, err := newSender[T]()
	if err != nil {
		return err
	}
	defer sender.conn.Close()
	p.sender, p.cmd, p.exited = sender, p.child.spec.Command(), make(chan struct{})
	p.cmd.Stdin, p.cmd.SysProcAttr = input, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	heartbeats := newHeartbeatWatch(p.child.spec.Heartbeats())
	err = startWithSlack(p.cmd, p.child.spec.TimerSlack)
	_ = input.Close() // the process has its own copy
	if err != nil {
		return err
	}
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // ProcessState says how it ended
	}()
	select {
	case <-p.child.kill: //nolint:errcheck // the request was meant for the process before
	default:
	}
	err = p.send(true)
	if err == nil {
		err = p.watch(heartbeats)
	}
	_ = p.cmd.Process.Kill() // it has usually ended already
	<-p.exited
	return err
}

func (p *process[T]) send(first bool) error {
	message, err := p.child.spec.Message(first)
	if err != nil {
		return err
	}
	sent := make(chan error, 1)
	p.sent, p.unanswered = sent, 0
	go func() { sent <- p.sender.send(message) }()
	return nil
}

// watch returns when the process has ended or is to be killed.
func (p *process[T]) watch(heartbeats *heartbeatWatch) error {
	c := p.child
	interval := checkInterval / 25 // until the process works, so that readiness is not late
	check := time.NewTimer(interval)
	defer check.Stop()
	for {
		syncWanted := c.syncWanted
		if p.sent != nil {
			syncWanted = nil
		}
		select {
		case <-p.exited:
			return errors.New(p.cmd.ProcessState.String())
		case cause := <-c.kill:
			return cause
		case <-c.stop:
			p.shutDown()
			return nil
		case <-syncWanted:
			p.waiters = c.takeWaiters(false)
			if err := p.send(false); err != nil {
				return err
			}
		case err := <-p.sent:
			if err == nil { // otherwise the process is ending, or is killed for not answering
				answer(p.waiters, true)
				p.sent, p.waiters = nil, nil
			}
		case <-check.C:
			started, err := p.checkAlive(heartbeats, interval)
			if err != nil {
				return err
			}
			if started {
				interval = aligned.Delay(checkInterval)
			}
			check.Reset(interval)
		}
	}
}

func (p *process[T]) checkAlive(heartbeats *heartbeatWatch, elapsed time.Duration) (started bool, err error) {
	spec := &p.child.spec
	silence, started := heartbeats.check(spec.Heartbeats(), elapsed)
	p.child.working.Store(started && silence < spec.Hang/2)
	if p.sent != nil {
		p.unanswered += elapsed
	}
	limit := spec.Startup()
	if started && p.unanswered < limit {
		limit = spec.Hang
	}
	if silence >= limit || p.unanswered >= spec.Startup() {
		return started, fmt.Errorf("it hung for %v and was killed", limit)
	}
	return started, nil
}

// shutDown asks the process to stop, and waits until it has or its time is up.
func (p *process[T]) shutDown() {
	_ = p.sender.conn.CloseWrite()            // the process may have closed its end
	_ = p.cmd.Process.Signal(syscall.SIGCONT) // in case somebody has stopped it
	select {
	case <-p.exited:
	case <-time.After(p.child.spec.Shutdown):
		p.child.log.Error().Stringer("waited", p.child.spec.Shutdown).
			Msg("a process of the gateway did not stop, and is killed")
	}
}

// A heartbeatWatch adds up the time between checks instead of reading a clock. A machine or a
// supervisor that was itself suspended then does not take that time for a hang of the child.
type heartbeatWatch struct {
	last    map[string]int64
	silence map[string]time.Duration
	moved   map[string]bool
}

func newHeartbeatWatch(initial map[string]int64) *heartbeatWatch {
	return &heartbeatWatch{last: initial, silence: map[string]time.Duration{}, moved: map[string]bool{}}
}

// check returns the longest that any heartbeat has stood still, and whether all have ever moved.
func (w *heartbeatWatch) check(
	heartbeats map[string]int64, elapsed time.Duration,
) (silence time.Duration, started bool) {
	started = true
	for name, heartbeat := range heartbeats {
		w.silence[name] += elapsed
		if heartbeat != w.last[name] {
			w.silence[name], w.moved[name] = 0, true
		}
		silence, started = max(silence, w.silence[name]), started && w.moved[name]
	}
	w.last = heartbeats
	return silence, started
}

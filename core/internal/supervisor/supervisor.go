// Package supervisor keeps a child process alive: it restarts one that dies or
// hangs, backs off from one that keeps dying, and leaves no orphan.
package supervisor

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
)

// A Spec describes a child. The child reads Input from its standard input, and
// stops in good order when that is then closed.
type Spec struct {
	Name    string
	Command func() *exec.Cmd
	Input   func() []byte
	// Pulses returns numbers that each keep changing while the child works.
	Pulses func() []int64
	// Startup, Hang and Shutdown are how long the child may take to give its first
	// pulses, to give its next, and to stop. Then it is killed.
	Startup, Hang, Shutdown time.Duration
	// Ended runs after each process has been reaped, before the next is started.
	Ended func(restarting bool)
}

// A Child is a succession of processes.
type Child struct {
	spec    Spec
	log     zerolog.Logger
	working atomic.Bool
	stop    chan struct{}
	stopped chan struct{}
}

const (
	checkInterval = 250 * time.Millisecond
	// A process that lived this long is restarted at once.
	steadyAfter               = 5 * time.Second
	firstBackoff, lastBackoff = 100 * time.Millisecond, 10 * time.Second
)

// Keep starts the child and keeps it running until Stop.
func Keep(spec Spec, log zerolog.Logger) *Child {
	c := &Child{spec: spec, log: log.With().Str("child", spec.Name).Logger(), stop: make(chan struct{}), stopped: make(chan struct{})}
	go c.keep()
	return c
}

// Working reports whether a process runs and is giving its pulses.
func (c *Child) Working() bool { return c.working.Load() }

// Stop ends the child and waits for it.
func (c *Child) Stop() {
	close(c.stop)
	<-c.stopped
}

func (c *Child) keep() {
	defer close(c.stopped)
	// The kernel kills the child when the thread that started it ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var backoff time.Duration
	for {
		started := time.Now()
		err := c.runOnce()
		c.working.Store(false)
		c.spec.Ended(err != nil)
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

// runOnce returns nil only after Stop.
func (c *Child) runOnce() error {
	cmd := c.spec.Command()
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	pulses := newPulseWatch(c.spec.Pulses())
	if err := cmd.Start(); err != nil {
		return err
	}
	written, exited := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(written)
		_, _ = input.Write(c.spec.Input()) // a child that does not read has died or hung
	}()
	go func() {
		defer close(exited)
		_ = cmd.Wait() // ProcessState says how it ended
	}()

	interval := checkInterval / 25 // until it works, so that readiness is not late
	for {
		select {
		case <-exited:
			return errors.New(cmd.ProcessState.String())
		case <-c.stop:
			go func() { <-written; _ = input.Close() }()
			c.awaitExit(cmd.Process, exited)
			return nil
		case <-time.After(interval):
		}
		silence, started := pulses.check(c.spec.Pulses(), interval)
		c.working.Store(started && silence < c.spec.Hang/2)
		limit := c.spec.Startup
		if started {
			limit, interval = c.spec.Hang, checkInterval
		}
		if silence >= limit {
			_ = cmd.Process.Kill() // it may just have died by itself
			<-exited
			return fmt.Errorf("it hung for %v and was killed", limit)
		}
	}
}

func (c *Child) awaitExit(process *os.Process, exited <-chan struct{}) {
	_ = process.Signal(syscall.SIGCONT) // in case somebody has stopped it
	select {
	case <-exited:
	case <-time.After(c.spec.Shutdown):
		c.log.Error().Stringer("waited", c.spec.Shutdown).Msg("a process of the gateway did not stop, and is killed")
		_ = process.Kill()
		<-exited
	}
}

// A pulseWatch adds up the time between checks, rather than reading a clock, so
// that a machine or a supervisor that was itself suspended blames nobody.
type pulseWatch struct {
	last    []int64
	silence []time.Duration
	beaten  []bool
}

func newPulseWatch(initial []int64) *pulseWatch {
	return &pulseWatch{last: initial, silence: make([]time.Duration, len(initial)), beaten: make([]bool, len(initial))}
}

// check returns the longest that any pulse has stood still, and whether all have ever moved.
func (w *pulseWatch) check(pulses []int64, elapsed time.Duration) (silence time.Duration, started bool) {
	started = true
	for i, pulse := range pulses {
		w.silence[i] += elapsed
		if pulse != w.last[i] {
			w.silence[i], w.beaten[i] = 0, true
		}
		silence, started = max(silence, w.silence[i]), started && w.beaten[i]
	}
	w.last = pulses
	return silence, started
}

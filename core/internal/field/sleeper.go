package field

import (
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A sleeper is where a bus thread waits: for a deadline, its bell or a descriptor.
// On a busy bus its system calls are raw, so that the thread keeps its place in Go's
// scheduler and has nothing to win back when it wakes. It implements core.Waker.
type sleeper struct {
	epoll    int
	bell     *shm.Bell
	watched  int
	wakeRate wakeRate
	bursts   burstDetector
	events   [64]unix.EpollEvent
}

// shortSleep is the longest that a thread with no descriptors sleeps without listening for its bell.
const shortSleep = 2 * time.Millisecond

func newSleeper(bell *shm.Bell) (*sleeper, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make an epoll instance: %w", err)
	}
	return &sleeper{epoll: epoll, bell: bell}, nil
}

// Watch implements core.Waker.
func (s *sleeper) Watch(fd, token int) {
	// A descriptor that cannot be watched is a silent device, which its driver reports.
	if unix.EpollCtl(s.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(token)}) == nil {
		s.watched++
	}
}

// Unwatch implements core.Waker.
func (s *sleeper) Unwatch(fd int) {
	if unix.EpollCtl(s.epoll, unix.EPOLL_CTL_DEL, fd, nil) == nil {
		s.watched--
	}
}

// sleep returns at the deadline at the latest, with the descriptors that have data.
func (s *sleeper) sleep(deadline core.Instant) []unix.EpollEvent {
	now := core.Now()
	left, quiet := max(0, deadline.Sub(now)), s.wakeRate.quiet(now)
	if s.watched == 0 && left <= shortSleep {
		sleepUntil(deadline)
		return nil
	}
	if quiet && s.bursts.inBurst(now) {
		left = min(left, shortSleep) // if nothing comes, the burst is over, and the next sleep yields
	}
	// Unlike a timerfd's, ppoll's timer fires in the hard interrupt even on PREEMPT_RT.
	fds := [...]unix.PollFd{{Fd: int32(s.bell.FD()), Events: unix.POLLIN}, {Fd: int32(s.epoll), Events: unix.POLLIN}}
	timeout := unix.NsecToTimespec(int64(left))
	if poll(&fds, &timeout, quiet && left > shortSleep) == unix.EINTR {
		s.wakeRate.lastCounted = core.Now() // the Go runtime interrupted the sleep, which is no wake-up of the bus
	}
	if fds[0].Revents != 0 {
		s.bell.Silence()
	}
	if fds[1].Revents == 0 {
		return nil
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT,
		uintptr(s.epoll), uintptr(unsafe.Pointer(&s.events)), uintptr(len(s.events)), 0, 0, 0)
	if errno != 0 {
		return nil
	}
	return s.events[:n]
}

// sleepUntil may end early, when a signal arrives.
func sleepUntil(deadline core.Instant) {
	until := unix.NsecToTimespec(int64(deadline))
	_, _, _ = unix.RawSyscall6(unix.SYS_CLOCK_NANOSLEEP,
		unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, uintptr(unsafe.Pointer(&until)), 0, 0, 0)
}

func (s *sleeper) close() { _ = unix.Close(s.epoll) }

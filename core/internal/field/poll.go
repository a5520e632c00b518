package field

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
)

// A wakeRate counts a bus's wake-ups a second, to tell a quiet bus from a busy one.
// The Go runtime treats a thread in a raw system call as running, and interrupts it fifty
// times a second. A busy bus hardly notices that, but it would be most of a quiet bus's cost.
//
// Wake-ups that come close together count as one. A bus that does all its polls
// in a moment, and then has nothing to do for half a second, is a quiet bus.
type wakeRate struct {
	since, lastCounted core.Instant
	sleeps, before     int // in this second and the last
}

// quiet counts a sleep, and reports whether there have been few.
func (r *wakeRate) quiet(now core.Instant) bool {
	const few, together = 50, 5 * time.Millisecond
	if now.Sub(r.since) >= time.Second {
		*r = wakeRate{since: now, before: r.sleeps}
	}
	if now.Sub(r.lastCounted) >= together {
		r.lastCounted = now
		r.sleeps++
	}
	return max(r.sleeps, r.before) < few
}

// A burstDetector notices wake-ups that follow each other closely, as the replies to a round of polls do.
// A thread that gave up its scheduler slot between them would have to wake the runtime's monitor thread each time.
type burstDetector struct {
	last   core.Instant
	length int
}

// inBurst counts a sleep, and reports whether the next wake-up is likely to come within shortSleep.
func (d *burstDetector) inBurst(now core.Instant) bool {
	const shortestBurst = 4
	if now.Sub(d.last) >= shortSleep {
		d.length = 0
	}
	d.last = now
	d.length++
	return d.length >= shortestBurst
}

// poll is ppoll. With yield, the thread gives up its scheduler slot at once. An ordinary
// system call would keep the slot for 10 ms, and the runtime would check on it sixty times meanwhile.
//
//go:nosplit
//go:norace
func poll(fds *[2]unix.PollFd, timeout *unix.Timespec, yield bool) unix.Errno {
	if yield {
		entersyscallblock()
	}
	_, _, errno := syscall.RawSyscall6(unix.SYS_PPOLL,
		uintptr(unsafe.Pointer(fds)), uintptr(len(fds)), uintptr(unsafe.Pointer(timeout)), 0, 0, 0)
	if yield {
		exitsyscall()
	}
	return errno
}

// Go keeps these two open to other packages: see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

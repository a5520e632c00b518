package field

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
)

// A bustle tells a quiet bus from a busy one. Go takes a thread in a raw system call
// for a running one, and interrupts it fifty times a second. That is little beside a
// busy bus's work, but it would be nearly all that a quiet one costs.
type bustle struct {
	since          core.Instant
	sleeps, before int // in this second and the last
}

// quiet counts a sleep, and reports whether there have been few.
func (b *bustle) quiet(now core.Instant) bool {
	const few = 50
	if now.Sub(b.since) >= time.Second {
		*b = bustle{since: now, before: b.sleeps}
	}
	b.sleeps++
	return max(b.sleeps, b.before) < few
}

// poll is ppoll. With aside, the thread gives up its place in Go's scheduler meanwhile.
// An ordinary system call would keep it for 10 ms, and have the runtime look in sixty times.
//
//go:nosplit
//go:norace
func poll(fds *[2]unix.PollFd, timeout *unix.Timespec, aside bool) unix.Errno {
	if aside {
		entersyscallblock()
	}
	_, _, errno := syscall.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(fds)), uintptr(len(fds)), uintptr(unsafe.Pointer(timeout)), 0, 0, 0)
	if aside {
		exitsyscall()
	}
	return errno
}

// Go keeps these two open to other packages: see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

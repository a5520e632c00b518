package shm

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Bell wakes one sleeper in another thread or process. Ringing never waits,
// and enters the kernel only when the sleeper has said that it is going to sleep.
type Bell struct {
	armed *atomic.Uint32
	file  *os.File // a non-blocking eventfd
	fd    int
}

func newEventFile() (*os.File, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make an eventfd: %w", err)
	}
	return os.NewFile(uintptr(fd), "bell"), nil
}

func bellOn(file *os.File, armed *atomic.Uint32) *Bell {
	// Fd leaves a descriptor non-blocking if it was so when the File was made.
	return &Bell{armed: armed, file: file, fd: int(file.Fd())}
}

// Ring ends the sleep that follows the last Arm.
func (b *Bell) Ring() {
	if b.armed.Load() != 0 && b.armed.Swap(0) != 0 {
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(b.fd), uintptr(unsafe.Pointer(&one)), 8) // fails only when already rung
	}
}

// Arm asks for the next Ring, and reports whether there was one since the last
// Arm. The sleeper arms, then looks for work, then sleeps.
func (b *Bell) Arm() (rung bool) { return b.armed.Swap(1) == 0 }

// Wait sleeps until the bell rings, the time passes or ctx ends. It may end early.
func (b *Bell) Wait(ctx context.Context, longest time.Duration) {
	_ = b.file.SetReadDeadline(time.Now().Add(longest))
	defer context.AfterFunc(ctx, func() { _ = b.file.SetReadDeadline(time.Now()) })()
	var count [8]byte
	_, _ = b.file.Read(count[:]) // rung or not, the caller looks for work
}

// FD returns a descriptor that has data while the bell is rung, until Silence.
func (b *Bell) FD() int { return b.fd }

// Silence ends a ring that was noticed through FD.
func (b *Bell) Silence() {
	var count uint64
	_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(b.fd), uintptr(unsafe.Pointer(&count)), 8) // fails only when already silent
}

// Close releases the descriptor.
func (b *Bell) Close() error { return b.file.Close() }

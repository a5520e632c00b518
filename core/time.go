package core

import (
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// An Instant is a reading of CLOCK_MONOTONIC in nanoseconds. All processes on a
// host share it, and setting the wall clock does not move it.
type Instant int64

// Never is later than every other Instant.
const Never Instant = math.MaxInt64

// Add returns i moved by d. Never stays Never.
func (i Instant) Add(d time.Duration) Instant {
	if i == Never {
		return Never
	}
	return i + Instant(d)
}

// Sub returns the time from earlier to i.
func (i Instant) Sub(earlier Instant) time.Duration { return time.Duration(i - earlier) }

// Now returns the present Instant without entering the kernel.
func Now() Instant { return anchorInstant.Add(time.Since(anchorTime)) }

// InstantOf returns the Instant of a recent wall-clock time, such as a kernel timestamp.
func InstantOf(unixNano int64) Instant { return Instant(unixNano - wallOffset()) }

// UnixNano returns the wall-clock time of i, by the wall clock as it is set now.
func (i Instant) UnixNano() int64 { return int64(i) + wallOffset() }

var knownOffset atomic.Int64

// wallOffset is the wall clock less the monotonic one. It changes only when the
// wall clock is set, so a lone reading that differs was merely interrupted.
func wallOffset() int64 {
	const jitter = 20 * time.Microsecond
	known, previous := knownOffset.Load(), int64(0)
	for {
		measured := measureOffset()
		if time.Duration(measured-known).Abs() <= jitter {
			return known
		}
		if time.Duration(measured-previous).Abs() <= jitter {
			knownOffset.Store(measured)
			return measured
		}
		previous = measured
	}
}

func measureOffset() int64 {
	now := time.Now()
	return now.UnixNano() - int64(anchorInstant.Add(now.Sub(anchorTime)))
}

var anchorTime, anchorInstant = anchor()

// anchor ties Go's monotonic readings, whose zero is hidden, to the kernel's.
// The quickest of several tries is the one that nothing interrupted.
func anchor() (at time.Time, instant Instant) {
	quickest := time.Duration(math.MaxInt64)
	for range 16 {
		var kernel unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &kernel) // Linux always has this clock.
		after := time.Now()
		if took := after.Sub(before); took < quickest {
			// Pairing with the earlier reading errs ahead, so a timer never seems to fire early.
			quickest, at, instant = took, before, Instant(kernel.Nano())
		}
	}
	return at, instant
}

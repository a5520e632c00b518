package core

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestNowIsTheKernelsMonotonicClock(t *testing.T) {
	kernel := func() Instant {
		var now unix.Timespec
		if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
			t.Fatal(err)
		}
		return Instant(now.Nano())
	}
	before, now, after := kernel(), Now(), kernel()
	if now < before || now > after.Add(time.Millisecond) {
		t.Errorf("Now is %d, outside the kernel's %d to %d", now, before, after)
	}
}

func TestWallTimesFollowAClockThatIsSet(t *testing.T) {
	now := Now()
	right := now.UnixNano()
	knownOffset.Add(-int64(50 * 365 * 24 * time.Hour)) // as if the host had booted in the seventies
	if got := now.UnixNano(); time.Duration(got-right).Abs() > time.Millisecond {
		t.Errorf("the wall time is off by %v", time.Duration(got-right))
	}
	if back := InstantOf(now.UnixNano()); back != now {
		t.Errorf("%d came back as %d", now, back)
	}
}

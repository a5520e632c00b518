package field

import (
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

func TestABusIsQuietOnlyWhileItSeldomWakes(t *testing.T) {
	var b wakeRate
	now := core.Instant(time.Hour)
	for _, phase := range []struct {
		gap   time.Duration
		quiet bool
	}{
		{250 * time.Millisecond, true}, {time.Millisecond, false}, {10 * time.Millisecond, false},
		{100 * time.Millisecond, true},
	} {
		var quiet bool
		for end := now.Add(3 * time.Second); now < end; now = now.Add(phase.gap) {
			quiet = b.quiet(now)
		}
		if quiet != phase.quiet {
			t.Errorf("waking every %v, quiet is %v", phase.gap, quiet)
		}
	}
}

func TestABurstOfWakeUpsLeavesABusQuiet(t *testing.T) {
	var b wakeRate
	for burst := range 6 {
		began := core.Instant(time.Hour).Add(time.Duration(burst) * 500 * time.Millisecond)
		for i := range 200 {
			if !b.quiet(began.Add(time.Duration(i) * 100 * time.Microsecond)) {
				t.Fatalf("the bus is busy at wake-up %d of burst %d", i, burst)
			}
		}
	}
}

func TestABurstEndsWithASleepThatNothingInterrupts(t *testing.T) {
	var d burstDetector
	now := core.Instant(time.Hour)
	for i, want := range []bool{false, false, false, true, true} {
		now = now.Add(shortSleep / 2)
		if d.inBurst(now) != want {
			t.Errorf("at wake-up %d, inBurst is not %v", i, want)
		}
	}
	if d.inBurst(now.Add(shortSleep)) {
		t.Error("the burst goes on, so the thread would never give up its slot")
	}
}

// Package aligned lets periodic chores share their wake-ups.
//
// Waking an idle Go process costs far more than a chore such as looking at a queue's health. Chores that
// start their own tickers each wake the process at a different moment. Chores that wait for a multiple of
// their period on the monotonic clock all run after one wake-up.
package aligned

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// Delay returns the time until the monotonic clock next shows a multiple of period. It is at most period.
func Delay(period time.Duration) time.Duration { return period - core.Now().Sub(0)%period }

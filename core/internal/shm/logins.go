package shm

import (
	"sync/atomic"

	"github.com/fieldbridge/fieldbridge/core"
)

// maxEndedLogins is how many logouts are remembered one by one.
const maxEndedLogins = 256

// Logins holds what the console's logins depend on. It is in shared memory, so that
// both a login and a logout outlast a restart of the uplink process.
//
// A login is known by the instant at which it expires.
type Logins struct {
	// Key signs the logins.
	Key [32]byte

	ended [maxEndedLogins]atomic.Int64
	// endedUpTo covers the logouts that were pushed out of the array above: every login that expires by then is over.
	endedUpTo atomic.Int64
}

// End ends a login. If there is no room to remember that, the oldest logins end too, so that none ever comes back.
// Calls must not overlap.
func (l *Logins) End(expires core.Instant) {
	oldest := &l.ended[0]
	for i := range l.ended {
		if l.ended[i].Load() < oldest.Load() {
			oldest = &l.ended[i]
		}
	}
	l.endedUpTo.Store(max(l.endedUpTo.Load(), oldest.Load()))
	oldest.Store(int64(expires))
}

// HasEnded reports whether End has ended a login.
func (l *Logins) HasEnded(expires core.Instant) bool {
	for i := range l.ended {
		if l.ended[i].Load() == int64(expires) {
			return true
		}
	}
	return int64(expires) <= l.endedUpTo.Load()
}

package shm

import (
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
)

func TestNoLoginComesBackAfterManyLogouts(t *testing.T) {
	var logins Logins
	const last = 4 * maxEndedLogins
	for expires := core.Instant(2); expires <= last; expires += 2 {
		logins.End(expires)
	}
	for expires := core.Instant(1); expires <= last; expires++ {
		if want := expires%2 == 0 || expires < last/2; logins.HasEnded(expires) != want {
			t.Errorf("login %d has ended: %t, want %t", expires, !want, want)
		}
	}
}

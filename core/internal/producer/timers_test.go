package producer

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
)

func TestTimersExpireWhenAListOfTimesSaysSo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, count := range []int{1, 2, 3, 7, 100, 3 * maxTimerSteps} {
		tree, list := newTimers(count), slices.Repeat([]core.Instant{core.Never}, count)
		for now := range core.Instant(50) {
			for range count {
				i := random.IntN(count)
				list[i] = now + core.Instant(random.IntN(10))
				tree.set(i, list[i])
			}
			for tree.next() <= now {
				i, found := tree.expired(now)
				if !found {
					continue
				}
				if list[i] > now {
					t.Fatalf("of %d timers, that for %d expired at %d", count, list[i], now)
				}
				list[i] = core.Never
				tree.set(i, core.Never)
			}
			if first := slices.Min(list); first < tree.next() {
				t.Fatalf("of %d timers, the first is for %d, and next is %d", count, first, tree.next())
			}
		}
	}
}

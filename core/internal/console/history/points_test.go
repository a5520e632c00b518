package history

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
)

func TestAPointLogReturnsItsNewestPointsUnchanged(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var log pointLog
	var added []point
	var millis int64
	for i := range 3000 {
		if i%500 == 0 {
			log.setLimit(minSeriesSize + random.IntN(3000))
		}
		millis += random.Int64N(1 << random.IntN(36))
		p := point{millis: millis, quality: core.Good}
		switch i % 3 {
		case 0:
			p.bits = random.Uint64() >> random.IntN(64)
		case 1:
			p.text = strings.Repeat("x", 1+random.IntN(maxText))
		default:
			p.quality = []core.Quality{core.Stale, core.Bad}[random.IntN(2)]
		}
		log.add(p)
		added = append(added, p)

		kept := slices.Collect(log.all())
		if len(kept) < min(len(added), 8) || !slices.Equal(kept, added[len(added)-len(kept):]) {
			t.Fatalf("after %d points, the log has %v", len(added), kept)
		}
		if cap(log.data) > log.limit {
			t.Fatalf("the log takes %d bytes, and may take %d", cap(log.data), log.limit)
		}
	}
}

package mqtt

import (
	"cmp"
	"sync"
	"time"
)

const (
	maxPacket = 1<<28 - 1 // MQTT's own limit

	minCeiling = 1 << 10
	// A connection that is lost sooner may have been dropped for what it sent first.
	shortLife = 10 * time.Second
	// After a connection this long, the next one tries the full size again.
	longLife = time.Hour
	// A limit below this may cost a value and not only split a message, so it needs more evidence.
	largestSample             = 32 << 10
	fewStrikes, manyStrikes   = 2, 5
	shrinkFactor, topicMargin = 4, 1 << 16
)

// A ceiling finds a broker's limit on payloads. MQTT 3.1.1 has no way to ask, and a
// broker refuses a message by hanging up, so a message that is too large and is
// sent again on each connection would block the uplink for ever.
type ceiling struct {
	mutex sync.Mutex
	// refused is the least size that seems too large, and learned a limit well below it. Both may be 0.
	refused, learned int
	strikes          int
}

// limits returns the most bytes in a payload that can be split and in one that
// cannot, given the user's limit or 0.
func (c *ceiling) limits(configured int) (soft, hard int) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	hard = cmp.Or(configured, maxPacket-topicMargin)
	if c.learned == 0 {
		return hard, hard
	}
	return min(hard, c.learned), min(hard, c.refused-1)
}

// review looks at a connection that the broker ended after lasting that long, with
// the largest payloads that it was sent and confirmed. It returns a new limit, or 0.
func (c *ceiling) review(lasted time.Duration, sent, confirmed int, cautious bool) int {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if lasted > longLife {
		c.learned = 0
	}
	if lasted > shortLife || sent <= max(confirmed, minCeiling) {
		c.strikes = 0
		return 0
	}
	c.strikes++
	lower, needed := max(sent/shrinkFactor, confirmed, minCeiling), fewStrikes
	if cautious || lower < largestSample {
		needed = manyStrikes
	}
	if c.strikes < needed {
		return 0
	}
	c.refused, c.learned, c.strikes = sent, lower, 0
	return lower
}

package delivery

import (
	"math"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A Feed is the samples of one bus.
type Feed struct {
	Bus *shm.Bus
	// Variables names and scales the entries of the bus's ring, by their index.
	Variables []*core.Variable
	// Retired says that a reload has stopped the bus for good. Delivery takes the
	// samples that are left, and sets the bus's Drained once it needs the ring no more.
	Retired bool
}

// A cursor is one queue's place in one Feed.
type cursor struct {
	Feed
	// The queue has copied the ring up to read, and still depends on it from held on.
	held, read uint64
	// last has each variable's last sample, by index. It is empty once the Feed has retired.
	last []lastSample
	// lastData has the bytes of the last samples whose values have any, by index.
	lastData map[int][]byte
	encoded  []byte // see lastEntry
	// excluded marks the variables that the uplink leaves out, by index. It is nil without include and exclude.
	excluded []bool
}

// carries reports whether the uplink publishes the variable with an index.
func (c *cursor) carries(index int) bool { return c.excluded == nil || !c.excluded[index] }

// reconfigure makes the queue follow the given feeds, which are in the order of their buses' starts.
func (q *queue) reconfigure(feeds []Feed, now core.Instant) {
	q.mu.Lock()
	defer q.mu.Unlock()
	// A variable's samples stay in order because its old ring is emptied before its new one is read.
	for _, feed := range feeds {
		c := q.cursorOf(feed.Bus)
		if c == nil {
			c = q.addCursor(feed)
		}
		q.copyFrom(c, math.MaxUint32, now) // under the names and units that were in force
		c.Variables = feed.Variables
		if feed.Retired && !c.Retired {
			q.retire(c, now)
		}
	}
	// Memory has room for all that the rings can hold, so it overflows only after the queue has let go of them.
	var size uint64
	for _, c := range q.hold.cursors {
		size += c.Bus.Samples.Size()
	}
	q.memoryLimit = int(max(size, 4<<20)*5/4/chunkSize) + keptChunks
	q.sendable.raise()
}

func (q *queue) cursorOf(bus *shm.Bus) *cursor {
	if i := slices.IndexFunc(q.hold.cursors, func(c *cursor) bool { return c.Bus == bus }); i >= 0 {
		return q.hold.cursors[i]
	}
	return nil
}

func (q *queue) addCursor(feed Feed) *cursor {
	released := feed.Bus.Samples.Released()
	c := &cursor{Feed: Feed{Bus: feed.Bus, Variables: feed.Variables}, held: released, read: released}
	c.last = slices.Repeat([]lastSample{{number: absent}}, len(feed.Variables))
	if !q.selection.All() {
		c.excluded = make([]bool, len(feed.Variables))
		for index, v := range feed.Variables {
			c.excluded[index] = !q.selection.Has(v.Path)
		}
	}
	if released > 0 && q.catchUp.enabled { // an earlier process may have published newer samples than the ring's first
		q.catchUp.due = true
	}
	// While the ring holds every sample there is nothing to repeat.
	if released > 0 && !feed.Retired && !q.connection.SendsCurrentValues {
		q.resend.recall(c)
	}
	q.hold.cursors = append(q.hold.cursors, c)
	return c
}

// retire queues the last samples of a bus that has stopped, including those for which its ring had no room.
func (q *queue) retire(c *cursor, now core.Instant) {
	var entry shm.Entry
	scratch := shm.NewScratch()
	for index := range c.last {
		if !c.carries(index) {
			continue
		}
		if c.Bus.Variables.Has(index) {
			c.Bus.Variables.Get(index, &entry, scratch)
		}
		switch {
		case c.Bus.Variables.Has(index) && entry.Deferred:
			record := make([]byte, entry.Size())
			entry.Encode(record)
			q.add(c, record, now)
		case c.last[index].state == undelivered:
			q.resend.set(&c.last[index], notNeeded)
			q.add(c, c.lastEntry(index), now)
		}
		q.resend.set(&c.last[index], notNeeded)
	}
	c.Retired, c.last, c.lastData = true, nil, nil
	q.hold.marks = append(q.hold.marks, mark{end: q.head, cursor: c, position: c.read, at: now})
}

// heldFrom returns the oldest position in a bus's ring that the queue depends on, and
// whether the queue is done with the bus, which only a retired one can be.
func (q *queue) heldFrom(bus *shm.Bus) (position uint64, done bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	c := q.cursorOf(bus)
	// Without a working spool, holding a retired ring would keep its memory for as long as an outage lasts.
	cannotSpool := !q.settings.Spool.Enabled || q.disk.problem() != ""
	if c.Retired && (cannotSpool || !q.hold.covers(c)) {
		return c.read, true
	}
	return c.held, false
}

// forget drops the cursor of a retired bus.
func (q *queue) forget(bus *shm.Bus) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.hold.remove(q.cursorOf(bus))
}

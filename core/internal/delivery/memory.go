package delivery

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

const (
	chunkSize = 32 << 10
	// keptChunks is how many chunks a queue keeps although they are spooled.
	keptChunks = 32
	stampSize  = 8
	// chunkEntries is how many plain numbers fill a chunk.
	chunkEntries = chunkSize / (stampSize + 28)
)

// A memory holds a queue's newest samples, as the rings encode them.
type memory struct {
	chunks []*chunk
	end    int64
}

// A chunk holds consecutive samples.
type chunk struct {
	first int64
	records
}

// spareChunks holds empty chunks. The collector frees those that only a past burst has needed.
var spareChunks = sync.Pool{New: func() any {
	return &chunk{records: records{
		data: make([]byte, 0, chunkSize), ends: make([]uint32, 0, chunkEntries),
		variables: make([]*core.Variable, 0, chunkEntries),
	}}
}}

func (c *chunk) end() int64 { return c.first + int64(c.len()) }

// records is a list that takes no allocation for each record. A record is the core.Instant at which a
// sample was queued, and then the sample's entry.
type records struct {
	data []byte
	ends []uint32
	// variables has each entry's variable, which keeps its name and scale after a reload has replaced it.
	variables []*core.Variable
}

func (r *records) len() int { return len(r.ends) }

func (r *records) start(i int) uint32 {
	if i == 0 {
		return 0
	}
	return r.ends[i-1]
}

func (r *records) entry(i int) []byte { return r.data[r.start(i)+stampSize : r.ends[i]] }

func (r *records) queued(i int) core.Instant {
	return core.Instant(binary.LittleEndian.Uint64(r.data[r.start(i):]))
}

func (r *records) add(v *core.Variable, entry []byte, now core.Instant) {
	r.variables = append(r.variables, v)
	r.data = append(binary.LittleEndian.AppendUint64(r.data, uint64(now)), entry...)
	r.ends = append(r.ends, uint32(len(r.data)))
}

// addFrom copies another list's records from first up to end, but stops once r has size bytes.
// It returns how many it has copied.
func (r *records) addFrom(other *records, first, end, size int) int {
	start, before := other.start(first), uint32(len(r.data))
	next, length := first, before
	for ; next < end && int(length) < size; next++ {
		length = before + other.ends[next] - start
		r.ends = append(r.ends, length)
	}
	r.data = append(r.data, other.data[start:other.start(next)]...)
	r.variables = append(r.variables, other.variables[first:next]...)
	return next - first
}

func (r *records) clear() {
	clear(r.variables) // or they would keep a replaced configuration in memory
	r.data, r.ends, r.variables = r.data[:0], r.ends[:0], r.variables[:0]
}

// first returns the number of the oldest sample.
func (m *memory) first() int64 {
	if len(m.chunks) == 0 {
		return m.end
	}
	return m.chunks[0].first
}

func (m *memory) add(v *core.Variable, entry []byte, now core.Instant) {
	if n := len(m.chunks); n == 0 || len(m.chunks[n-1].data)+stampSize+len(entry) > chunkSize {
		c := spareChunks.Get().(*chunk)
		c.first, m.chunks = m.end, append(m.chunks, c)
	}
	m.chunks[len(m.chunks)-1].add(v, entry, now)
	m.end++
}

// free drops the oldest chunks that lie wholly before a number, but leaves at least keep.
func (m *memory) free(before int64, keep int) {
	n := 0
	for ; n < len(m.chunks)-keep && m.chunks[n].end() <= before; n++ {
		m.chunks[n].clear()
		spareChunks.Put(m.chunks[n])
	}
	m.chunks = slices.Delete(m.chunks, 0, n)
}

func (m *memory) chunkOf(number int64) int {
	i, _ := slices.BinarySearchFunc(m.chunks, number, func(c *chunk, number int64) int {
		if c.end() <= number {
			return -1
		}
		return 1
	})
	return i
}

// queued returns when a sample that is in memory was queued.
func (m *memory) queued(number int64) core.Instant {
	c := m.chunks[m.chunkOf(number)]
	return c.queued(int(number - c.first))
}

// copyOut adds the entries of a span to into, stopping once that has size bytes. It returns the span copied.
func (m *memory) copyOut(into *records, want span, size int) span {
	next := want.first
	for i := m.chunkOf(next); next < want.end && len(into.data) < size; i++ {
		c := m.chunks[i]
		next += int64(into.addFrom(&c.records, int(next-c.first), int(min(want.end, c.end())-c.first), size))
	}
	return span{want.first, next}
}

// A converter turns copied entries into samples, outside the queue's lock.
type converter struct {
	boot    string
	entries records
	samples []sample.Sample
	reason  string
}

// convert returns samples that are valid until entries changes.
func (c *converter) convert() []sample.Sample {
	c.samples = slices.Grow(c.samples[:0], c.entries.len())[:c.entries.len()]
	var e shm.Entry
	for i := range c.samples {
		e.Decode(c.entries.entry(i))
		reason, s := e.Reason, &c.samples[i]
		e.Reason = nil // a lost device gives thousands of samples one reason, which need not be copied for each
		s.SetEntry(c.entries.variables[i], c.boot, &e)
		if len(reason) > 0 && s.Reason == "" {
			if string(reason) != c.reason {
				c.reason = string(reason)
			}
			s.Reason = c.reason
		}
	}
	return c.samples
}

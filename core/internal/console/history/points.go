package history

import (
	"encoding/binary"
	"iter"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// A point is a variable's state from one moment until the next point.
type point struct {
	millis  int64 // on the monotonic clock
	quality core.Quality
	// bits and text are the raw value. Both are zero unless the quality is good.
	bits uint64
	text string
}

func newPoint(at core.Instant, quality core.Quality, bits uint64) point {
	return point{millis: at.Sub(0).Milliseconds(), quality: quality, bits: bits}
}

func (p point) at() core.Instant { return core.Instant(time.Duration(p.millis) * time.Millisecond) }

// A pointLog keeps the newest points that fit in limit bytes. It takes its memory as it fills.
//
// A point is stored as its difference from the point before it, so a slowly moving integer takes 3 or 4 bytes.
// First comes a varint with the milliseconds, the flag hasText and the quality. Then comes a
// varint with the difference of the bits or, with hasText, the text's length and the text.
type pointLog struct {
	data  []byte
	limit int
	// base is the point before the first one in data, and newest is the last one.
	base, newest point
}

const (
	qualityMask = 0b011
	hasText     = 0b100
	millisShift = 3

	maxPointSize = 2*binary.MaxVarintLen64 + maxText
)

func (l *pointLog) empty() bool { return len(l.data) == 0 }

// add appends a point, unless it changes nothing. No point is earlier than the one before it.
func (l *pointLog) add(p point) {
	if !l.empty() && p.quality == l.newest.quality && p.bits == l.newest.bits && p.text == l.newest.text {
		return
	}
	p.millis = max(p.millis, l.newest.millis)
	var buffer [maxPointSize]byte
	encoded := appendPoint(buffer[:0], p, l.newest)
	if len(l.data)+len(encoded) > l.limit {
		l.keepNewest(l.limit - l.limit/8) // an eighth at a time, so that the rest is seldom moved
	}
	if needed := len(l.data) + len(encoded); needed > cap(l.data) {
		l.reallocate(min(2*needed, l.limit))
	}
	l.data = append(l.data, encoded...)
	l.newest = p
}

// setLimit drops the oldest points that do not fit in limit, which is at least minSeriesSize.
func (l *pointLog) setLimit(limit int) {
	l.limit = limit
	if cap(l.data) > limit {
		l.keepNewest(limit)
		l.reallocate(limit)
	}
}

func (l *pointLog) reallocate(size int) { l.data = append(make([]byte, 0, size), l.data...) }

// keepNewest drops the oldest points until at most size bytes are left.
func (l *pointLog) keepNewest(size int) {
	rest := l.data
	for len(rest) > size {
		l.base, rest = readPoint(rest, l.base)
	}
	l.data = append(l.data[:0], rest...)
}

// all yields the points, oldest first.
func (l *pointLog) all() iter.Seq[point] {
	return func(yield func(point) bool) {
		p, rest := l.base, l.data
		for len(rest) > 0 {
			p, rest = readPoint(rest, p)
			if !yield(p) {
				return
			}
		}
	}
}

func appendPoint(b []byte, p, previous point) []byte {
	head := uint64(p.millis-previous.millis)<<millisShift | uint64(p.quality)
	if p.text == "" {
		return binary.AppendVarint(binary.AppendUvarint(b, head), int64(p.bits-previous.bits))
	}
	b = binary.AppendVarint(binary.AppendUvarint(b, head|hasText), int64(len(p.text)))
	return append(b, p.text...)
}

func readPoint(b []byte, previous point) (p point, rest []byte) {
	head, headSize := binary.Uvarint(b)
	number, numberSize := binary.Varint(b[headSize:])
	rest = b[headSize+numberSize:]
	p = point{millis: previous.millis + int64(head>>millisShift), quality: core.Quality(head & qualityMask)}
	if head&hasText != 0 {
		p.text = string(rest[:number])
		return p, rest[number:]
	}
	p.bits = previous.bits + uint64(number)
	return p, rest
}

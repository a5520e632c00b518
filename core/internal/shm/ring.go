package shm

import (
	"encoding/binary"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/fieldbridge/fieldbridge/core"
)

// A Ring is a queue of records with one writer, which never waits. Readers keep
// their own positions, and one of them releases what all have finished with, so
// a reader that dies finds everything unreleased again.
//
// A position counts the bytes since the ring was made. Positions are divided into spans of equal length, and
// each span is stored in one block of memory. The writer reuses a released block before it touches a new one,
// so a ring whose readers keep up takes little memory, however large it is.
//
// A record is a 32-bit length and that many bytes, padded to a multiple of 8. It never
// crosses the end of a span: the length skipMark sends a reader to the start of the next span.
type Ring struct {
	*ringHeader
	data              []byte
	blockSize, blocks uint64
	// retention is how long a released block is left for a Tail to read, while the ring has unused blocks.
	retention time.Duration
}

// A ringHeader gives each of the two positions a cache line to itself.
type ringHeader struct {
	head     atomic.Uint64
	_        [56]byte
	released atomic.Uint64
	_        [56]byte
	// blockOfSpan is indexed by the span's number, modulo the array's length.
	blockOfSpan [2 * maxSpans]atomic.Uint32
	uses        [maxSpans + 1]blockUse
}

// A blockUse says which span a block holds, and since when.
type blockUse struct {
	// end is the position after the span, or 0 for a block that was never used.
	end   atomic.Uint64
	since core.Instant
}

const (
	lengthSize = 4
	skipMark   = 1<<32 - 1

	// A ring holds at most maxSpans spans. They are at least minSpan long, unless the whole ring is shorter.
	maxSpans = 64
	minSpan  = 32 << 10
)

// ring lays out a Ring that holds size bytes. It has one block more than that takes,
// because the oldest span and the newest are each only partly in use.
func (a *allocator) ring(size int, retention time.Duration) *Ring {
	spans := min(max(size/minSpan, 1), maxSpans)
	blockSize := size / spans &^ 7
	return &Ring{
		ringHeader: allocate[ringHeader](a), data: a.take((spans + 1) * blockSize),
		blockSize: uint64(blockSize), blocks: uint64(spans + 1), retention: retention,
	}
}

func recordSize(length int) uint64 { return uint64(lengthSize+length+7) &^ 7 }

// locate returns the block that was last given to a position's span, and its memory from that position on.
func (r *Ring) locate(position uint64) (use *blockUse, rest []byte) {
	span, offset := position/r.blockSize, position%r.blockSize
	block := uint64(r.blockOfSpan[span%uint64(len(r.blockOfSpan))].Load())
	return &r.uses[block], r.data[block*r.blockSize+offset : (block+1)*r.blockSize]
}

// Reserve returns room for a record of the given length, or nil if the ring is
// too full. Readers see nothing until Commit.
func (r *Ring) Reserve(length int) []byte {
	head, need := r.head.Load(), recordSize(length)
	_, room := r.locate(head)
	var skipped uint64
	if uint64(len(room)) < need {
		skipped = uint64(len(room))
	}
	if head+skipped+need-r.released.Load() > r.Size() || need > r.blockSize {
		return nil
	}
	if skipped > 0 {
		binary.LittleEndian.PutUint32(room, skipMark)
	}
	if skipped > 0 || uint64(len(room)) == r.blockSize {
		r.startSpan(head + skipped)
		_, room = r.locate(head + skipped)
	}
	binary.LittleEndian.PutUint32(room, uint32(length))
	return room[lengthSize:][:length:length]
}

// startSpan gives a block to the span that starts at a position.
func (r *Ring) startSpan(start uint64) {
	now, end := core.Now(), start+r.blockSize
	block := r.chooseBlock(end, now)
	r.uses[block].since = now
	r.uses[block].end.Store(end)
	r.blockOfSpan[start/r.blockSize%uint64(len(r.blockOfSpan))].Store(uint32(block))
}

// chooseBlock returns the block for the span that ends at end. That is the oldest block, if it is released
// and its retention has passed, or if the ring has no unused block. Otherwise it is the first unused block.
func (r *Ring) chooseBlock(end uint64, now core.Instant) int {
	oldest, used := 0, 0
	for ; used < int(r.blocks) && r.uses[used].end.Load() > 0; used++ {
		switch held := r.uses[used].end.Load(); {
		case held == end: // an earlier Reserve was not committed
			return used
		case held < r.uses[oldest].end.Load():
			oldest = used
		}
	}
	oldestEnd := r.uses[oldest].end.Load()
	if used == int(r.blocks) { // Reserve has made sure that the oldest is released
		return oldest
	}
	// next holds the span after the oldest, so next.since is when the oldest block was last written.
	next, _ := r.locate(oldestEnd)
	if next.end.Load() > oldestEnd && oldestEnd <= r.released.Load() && now.Sub(next.since) >= r.retention {
		return oldest
	}
	return used
}

// Commit publishes the record that Reserve last returned.
func (r *Ring) Commit() {
	_, next := r.recordAt(r.head.Load())
	r.head.Store(next)
}

// Read returns the record at a position and the position after it, or nil at the
// head. The record stays valid until it is released.
func (r *Ring) Read(position uint64) (record []byte, next uint64) {
	if position >= r.head.Load() {
		return nil, position
	}
	return r.recordAt(position)
}

func (r *Ring) recordAt(position uint64) (record []byte, next uint64) {
	_, rest := r.locate(position)
	length := binary.LittleEndian.Uint32(rest)
	if length == skipMark {
		return r.recordAt(position + uint64(len(rest)))
	}
	return rest[lengthSize:][:length:length], position + recordSize(int(length))
}

// Prefault gives memory to the first block and to size bytes after it, so that
// the writer need not wait for their pages. It changes no byte.
func (r *Ring) Prefault(size uint64) {
	for at := 0; at < int(min(size+r.blockSize, uint64(len(r.data)))); at += os.Getpagesize() {
		(*atomic.Uint32)(unsafe.Pointer(&r.data[at])).Add(0)
	}
}

// Release gives everything before a position back to the writer.
func (r *Ring) Release(position uint64) { r.released.Store(position) }

// Released returns the position of the oldest record that is still held.
func (r *Ring) Released() uint64 { return r.released.Load() }

// Held counts the records that have not been released.
func (r *Ring) Held() (count int) {
	for record, next := r.Read(r.Released()); record != nil; record, next = r.Read(next) {
		count++
	}
	return count
}

// Head returns the position after the newest record.
func (r *Ring) Head() uint64 { return r.head.Load() }

// Size returns the ring's capacity in bytes.
func (r *Ring) Size() uint64 { return (r.blocks - 1) * r.blockSize }

// Drain passes at most limit unreleased records to use, releases each after its
// turn, and returns how many there were. It suits a ring with a single reader.
func (r *Ring) Drain(limit int, use func(record []byte)) int {
	for n := range limit {
		record, next := r.Read(r.Released())
		if record == nil {
			return n
		}
		use(record)
		r.Release(next)
	}
	return limit
}

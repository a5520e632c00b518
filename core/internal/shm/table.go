package shm

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"github.com/fieldbridge/fieldbridge/core"
)

// A Table holds the latest Entry for each ID, each with one writer.
//
// A slot is a version and two copies, of which the version's lowest bit picks the
// current one. The writer fills the other copy and then raises the version, so
// a writer that is preempted or killed halfway holds up no reader. A reader tries
// again only if a whole Put was finished while it copied.
//
//	| version | length | entry … | length | entry … |
type Table struct {
	words  []atomic.Uint64
	starts []uint32 // of each slot in words, and then of the end
}

// table carves slots, each with room for so many bytes of data and reason.
func (c *carver) table(slots int, slot func(id int) (room int, present bool)) Table {
	t := Table{starts: make([]uint32, slots+1)}
	for id := range slots {
		t.starts[id+1] = t.starts[id]
		if room, present := slot(id); present {
			t.starts[id+1] += uint32(1 + 2*(1+wordsIn(entryHeader+room)))
		}
	}
	words := int(t.starts[slots])
	if memory := c.take(8 * words); memory != nil {
		t.words = unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(unsafe.SliceData(memory))), words)
	}
	return t
}

func wordsIn(size int) int { return (size + 7) / 8 }

// Len returns the number of IDs.
func (t Table) Len() int { return len(t.starts) - 1 }

// Has reports whether the ID has a slot, which a write-only variable has not.
func (t Table) Has(id int) bool { return t.starts[id+1] > t.starts[id] }

// Version returns a number that changes with each Put.
func (t Table) Version(id int) uint64 { return t.words[t.starts[id]].Load() }

func (t Table) copyOf(id int, version uint64) []atomic.Uint64 {
	copies := t.words[t.starts[id]+1 : t.starts[id+1]]
	half := len(copies) / 2
	return copies[int(version&1)*half:][:half]
}

// Put replaces the entry of e.ID.
func (t Table) Put(e *Entry) {
	if size := e.Size(); size <= 32 { // clearing a whole Scratch would take longer than the rest
		var small [32]byte
		t.put(e, small[:], size)
	} else {
		t.putLarge(e, size)
	}
}

//go:noinline
func (t Table) putLarge(e *Entry, size int) {
	var large Scratch
	t.put(e, large[:], size)
}

func (t Table) put(e *Entry, buffer []byte, size int) {
	e.Encode(buffer[:size])
	version := t.Version(e.ID) + 1
	next := t.copyOf(e.ID, version)
	if next[0].Load() != uint64(size) {
		next[0].Store(uint64(size))
	}
	for i := range wordsIn(size) {
		next[1+i].Store(binary.LittleEndian.Uint64(buffer[8*i:]))
	}
	t.words[t.starts[e.ID]].Store(version)
}

// A Scratch has room for any entry.
type Scratch [(entryHeader + core.MaxValueSize + core.MaxReason + 7) &^ 7]byte

// NewScratch returns memory for Get.
func NewScratch() *Scratch { return new(Scratch) }

// Get reads the entry of an ID into e, which then borrows scratch. An ID that
// was never put is stale, null and without a reason.
func (t Table) Get(id int, e *Entry, scratch *Scratch) (version uint64) {
	for {
		if version = t.Version(id); version == 0 {
			*e = Entry{ID: id}
			return 0
		}
		current := t.copyOf(id, version)
		size := int(current[0].Load())
		for i := range wordsIn(size) {
			binary.LittleEndian.PutUint64(scratch[8*i:], current[1+i].Load())
		}
		if t.Version(id) == version {
			e.Decode(scratch[:size])
			return version
		}
	}
}

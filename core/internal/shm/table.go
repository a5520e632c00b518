package shm

import (
	"encoding/binary"
	"sync/atomic"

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
//
// A copy has room for a good entry. An entry with a reason continues in the overflow area, whose
// pages stay untouched while all is well. That area has the first words of all copies, then their
// second words, and so on. Short reasons therefore touch only a part of it.
type Table struct {
	words, overflow []atomic.Uint64
	starts          []uint32 // of each slot in words, and then of the end
}

const overflowWords = (core.MaxReason + 7) / 8 // for each copy

// A slotCopy is one of a slot's two copies. Its first words are near, in the slot itself.
// The rest are every stride-th word of far, which is in the overflow area.
type slotCopy struct {
	near, far []atomic.Uint64
	stride    int
}

func (c *slotCopy) word(i int) *atomic.Uint64 {
	if i < len(c.near) {
		return &c.near[i]
	}
	return &c.far[(i-len(c.near))*c.stride]
}

// set skips a word that already has the value, since an atomic store costs as much as twenty loads.
func (c *slotCopy) set(i int, value uint64) {
	if word := c.word(i); word.Load() != value {
		word.Store(value)
	}
}

// A slotSize says whether an ID has a slot, and how many bytes of Data its value can have.
type slotSize func(id int) (room int, present bool)

func slotsOf(room int) slotSize { return func(int) (int, bool) { return room, true } }

func (a *allocator) table(slots int, size slotSize) Table {
	t := Table{starts: allocateSlice[uint32](a, slots+1)}
	words := 0
	for id := range slots {
		if room, present := size(id); present {
			words += 1 + 2*(1+wordsIn(entryHeader+room))
		}
		if a.creating {
			t.starts[id+1] = uint32(words)
		}
	}
	t.words, t.overflow = allocateSlice[atomic.Uint64](a, words), allocateSlice[atomic.Uint64](a, 2*overflowWords*slots)
	return t
}

func wordsIn(size int) int { return (size + 7) / 8 }

// Len returns the number of IDs.
func (t Table) Len() int { return len(t.starts) - 1 }

// Has reports whether the ID has a slot, which a write-only variable has not.
func (t Table) Has(id int) bool { return t.starts[id+1] > t.starts[id] }

// Version returns a number that changes with each Put.
func (t Table) Version(id int) uint64 { return t.words[t.starts[id]].Load() }

func (t Table) copyOf(id int, version uint64) slotCopy {
	copies := t.words[t.starts[id]+1 : t.starts[id+1]]
	half, which := len(copies)/2, int(version&1)
	return slotCopy{near: copies[which*half:][:half], far: t.overflow[which*t.Len()+id:], stride: 2 * t.Len()}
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
	next.set(0, uint64(size))
	for i := range wordsIn(size) {
		next.set(1+i, binary.LittleEndian.Uint64(buffer[8*i:]))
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
		version = t.Version(id)
		if version == 0 {
			*e = Entry{ID: id}
			return 0
		}
		current := t.copyOf(id, version)
		size := int(current.word(0).Load())
		for i := range wordsIn(size) {
			binary.LittleEndian.PutUint64(scratch[8*i:], current.word(1+i).Load())
		}
		if t.Version(id) == version {
			e.Decode(scratch[:size])
			return version
		}
	}
}

package shm

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A segment is one mapping of shared memory, with the eventfds of its bells.
type segment struct {
	memory      []byte
	descriptors []int // the memfd, and then one eventfd for each bell
	bells       []*Bell
	references  atomic.Int32
}

// createDescriptors makes a zeroed memfd of the given size, and the eventfds for some bells.
func createDescriptors(size, bells int) ([]int, error) {
	fd, err := unix.MemfdCreate("fieldbridge", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make shared memory: %w", err)
	}
	descriptors := []int{fd}
	err = unix.Ftruncate(fd, int64(size))
	for err == nil && len(descriptors) <= bells {
		fd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
		if err == nil {
			descriptors = append(descriptors, fd)
		}
	}
	if err != nil {
		CloseDescriptors(descriptors)
		return nil, fmt.Errorf("make shared memory: %w", err)
	}
	return descriptors, nil
}

// mapSegment owns the descriptors, and closes them if it fails.
func mapSegment(descriptors []int) (*segment, error) {
	var info unix.Stat_t
	s := &segment{descriptors: descriptors}
	err := unix.Fstat(descriptors[0], &info)
	if err == nil {
		s.memory, err = unix.Mmap(descriptors[0], 0, int(info.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		CloseDescriptors(descriptors)
		return nil, fmt.Errorf("map %d MB of shared memory: %w", info.Size>>20, err)
	}
	s.references.Store(1)
	return s, nil
}

// Descriptors returns what another process needs in order to attach the segment.
func (s *segment) Descriptors() []int { return s.descriptors }

// Retain adds a reference, which its holder gives up with Release. A new segment has one.
func (s *segment) Retain() { s.references.Add(1) }

// Release gives up a reference. The last one unmaps the segment, and nothing may use it afterwards.
func (s *segment) Release() {
	if s.references.Add(-1) > 0 {
		return
	}
	for _, bell := range s.bells {
		bell.close()
	}
	_ = unix.Munmap(s.memory) // it fails only for memory that is not mapped
	CloseDescriptors(s.descriptors)
}

// CloseDescriptors closes the descriptors of a segment that is not going to be attached.
func CloseDescriptors(descriptors []int) {
	for _, fd := range descriptors {
		_ = unix.Close(fd) // they buffer nothing
	}
}

// An allocator hands out the pieces of a segment in order, so that every process that
// asks for the same pieces gets the same addresses. No two pieces share a cache line.
// Without a segment, an allocator only measures.
type allocator struct {
	segment *segment
	used    int
	// creating is set in the process that makes the segment, which also fills in the tables' indexes.
	creating bool
}

func (a *allocator) take(size int) []byte {
	const cacheLine = 64
	at := a.used
	a.used += (size + cacheLine - 1) &^ (cacheLine - 1)
	if a.segment == nil {
		return nil
	}
	return a.segment.memory[at : at+size : at+size]
}

func allocate[T any](a *allocator) *T {
	return unsafe.SliceData(allocateSlice[T](a, 1))
}

func allocateSlice[T any](a *allocator, count int) []T {
	var zero T
	memory := a.take(count * int(unsafe.Sizeof(zero)))
	if len(memory) == 0 {
		return nil
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), count)
}

func (a *allocator) bell() *Bell {
	armed := allocate[atomic.Uint32](a)
	s := a.segment
	if s == nil {
		return nil
	}
	bell := &Bell{armed: armed, fd: s.descriptors[1+len(s.bells)]}
	s.bells = append(s.bells, bell)
	return bell
}

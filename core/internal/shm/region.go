// Package shm is the memory that the gateway's processes share: the table of
// latest values, the rings between the buses and the uplinks, and the counters.
//
// Every structure here has one writer, which never waits for a reader, and stays
// whole if either of them is killed at any instruction. All shared words are
// touched through sync/atomic, whose ordering also holds on ARM.
package shm

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
)

// A Region is the shared memory of one configuration's buses. It keeps no
// reference to the configuration.
type Region struct {
	*Header
	// Variables and Links are indexed by core.Variable.ID and core.Device.ID.
	// A link is good, or stale with the reason why its device is lost.
	Variables, Links Table
	// Sampled keeps the Seq, Time and Value of a variable's last sample, from
	// just before a reading that is not published replaces them in Variables.
	Sampled Table
	Buses   []*Bus
	// SampleBell and NewsBell wake the uplink process: for samples, and for results and events.
	SampleBell, NewsBell *Bell

	cells  []atomic.Int64
	memory []byte
	files  []*os.File
}

// A Header is the state of the gateway as a whole.
type Header struct {
	// UplinkPulse changes while the uplink process works.
	UplinkPulse                   atomic.Int64
	FieldRestarts, UplinkRestarts atomic.Uint64
	// FieldAllocations and FieldCollections count from when the buses were running.
	FieldAllocations, FieldCollections atomic.Uint64

	started int64
	boot    [8]byte
}

// Boot names this run of the sequence numbers.
func (h *Header) Boot() string { return string(h.boot[:]) }

// Started returns when the region was made.
func (h *Header) Started() core.Instant { return core.Instant(h.started) }

// Create makes a region for a configuration.
func Create(config *core.Config) (*Region, error) {
	fd, err := unix.MemfdCreate("fieldbridge", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make the shared memory: %w", err)
	}
	files := []*os.File{os.NewFile(uintptr(fd), "shared memory")}
	err = files[0].Truncate(int64(sizeFor(config)))
	for err == nil && len(files) < FileCount(config) {
		var bell *os.File
		if bell, err = newEventFile(); err == nil {
			files = append(files, bell)
		}
	}
	if err != nil {
		return nil, errors.Join(err, closeAll(files))
	}
	r, err := Attach(config, files)
	if err != nil {
		return nil, err
	}
	r.started = int64(core.Now())
	copy(r.boot[:], strings.ToLower(rand.Text()))
	return r, nil
}

// FileCount returns how many files a region for the configuration has.
func FileCount(config *core.Config) int { return 3 + len(config.Buses) }

// Attach maps the region behind another process's Files, and owns them from then on.
func Attach(config *core.Config, files []*os.File) (*Region, error) {
	size := sizeFor(config)
	if info, err := files[0].Stat(); err != nil || info.Size() != int64(size) {
		return nil, errors.Join(errors.New("the shared memory was made for another configuration"), err, closeAll(files))
	}
	memory, err := unix.Mmap(int(files[0].Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map %d MB of shared memory: %w", size>>20, err), closeAll(files))
	}
	r := &Region{memory: memory, files: files}
	r.lay(config, &carver{memory: memory, bells: files[1:]})
	return r, nil
}

// LastSample returns a variable's last sample as it was published, in memory of
// its own. Its Seq is 0 if there has been none.
func (r *Region) LastSample(id int, scratch *Scratch) Entry {
	last, sampled := Entry{ID: id}, Entry{}
	for r.Variables.Has(id) {
		r.Variables.Get(id, &last, scratch)
		last.Value.Data, last.Reason = bytes.Clone(last.Value.Data), bytes.Clone(last.Reason)
		if r.Sampled.Get(id, &sampled, scratch); sampled.Seq == last.Seq {
			last.Time, last.Value = sampled.Time, sampled.Value
			last.Value.Data = bytes.Clone(last.Value.Data)
		}
		if sampled.Seq <= last.Seq { // or else the writer got ahead between the two reads
			break
		}
	}
	return last
}

// Files returns what a child process needs to Attach.
func (r *Region) Files() []*os.File { return r.files }

// BindMetrics moves the configuration's metrics into the region.
func (r *Region) BindMetrics(config *core.Config) {
	cells := r.cells
	for _, plan := range config.Buses {
		for _, metric := range plan.Metrics {
			metric.Bind(&cells[0])
			cells = cells[1:]
		}
	}
}

// Close unmaps the region. Nothing may use it afterwards.
func (r *Region) Close() error { return errors.Join(unix.Munmap(r.memory), closeAll(r.files)) }

func closeAll(files []*os.File) (err error) {
	for _, file := range files {
		err = errors.Join(err, file.Close())
	}
	return err
}

// Abandon tidies up after the field process has ended, however it did: every
// variable and link turns stale, and every command gets its result. The caller
// stands in as the writer, so no field process may be running.
func (r *Region) Abandon(reason string) {
	why := []byte(reason)
	var entry Entry
	scratch := NewScratch()
	for _, bus := range r.Buses {
		bus.Running.Store(false)
		for id := bus.firstVariable; id < bus.endVariable; id++ {
			if !r.Variables.Has(id) {
				continue
			}
			r.Variables.Get(id, &entry, scratch)
			if entry.Quality != core.Stale || string(entry.Reason) != reason {
				entry.Quality, entry.Reason = core.Stale, why
				bus.Publish(&entry)
			}
		}
		bus.RejectWaiting(why)
		bus.Results.Send(&Message{Kind: Abandoned, Ticket: bus.LastTicket.Load(), Reason: why})
	}
	for id := range r.Links.Len() {
		r.Links.Put(&Entry{ID: id, Time: time.Now().UnixNano(), Reason: why})
	}
	r.SampleBell.Ring()
	r.NewsBell.Ring()
}

func sizeFor(config *core.Config) int {
	var measure carver
	new(Region).lay(config, &measure)
	return measure.used
}

// lay is the one description of the layout, which every process derives from the configuration.
func (r *Region) lay(config *core.Config, c *carver) {
	r.Header = carve[Header](c)
	r.SampleBell, r.NewsBell = c.bell(), c.bell()
	r.Variables = c.table(len(config.Variables), func(id int) (room int, present bool) {
		return config.Variables[id].Size, !config.Variables[id].WriteOnly
	})
	r.Sampled = c.table(len(config.Variables), func(id int) (room int, present bool) {
		return config.Variables[id].Size, r.Variables.Has(id)
	})
	r.Links = c.table(len(config.Devices), func(int) (int, bool) { return 0, true })
	metrics, variables := 0, 0
	for _, plan := range config.Buses {
		bus := layBus(plan, c, r.Variables, variables)
		r.Buses = append(r.Buses, bus)
		metrics, variables = metrics+len(plan.Metrics), bus.endVariable
	}
	r.cells = carveMany[atomic.Int64](c, metrics)
}

// A carver cuts memory into pieces that share no cache line. Without memory it only measures.
type carver struct {
	memory []byte
	bells  []*os.File
	used   int
}

func (c *carver) take(size int) []byte {
	const cacheLine = 64
	at := c.used
	c.used += (size + cacheLine - 1) &^ (cacheLine - 1)
	if c.memory == nil {
		return nil
	}
	return c.memory[at : at+size : at+size]
}

func carve[T any](c *carver) *T {
	var zero T
	return (*T)(unsafe.Pointer(unsafe.SliceData(c.take(int(unsafe.Sizeof(zero))))))
}

func carveMany[T any](c *carver, count int) []T {
	var zero T
	if memory := c.take(count * int(unsafe.Sizeof(zero))); memory != nil {
		return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(memory))), count)
	}
	return nil
}

func (c *carver) ring(size int) *Ring {
	if memory := c.take(ringOverhead + size); memory != nil {
		return NewRing(memory)
	}
	return nil
}

func (c *carver) bell() *Bell {
	armed := carve[atomic.Uint32](c)
	if c.memory == nil {
		return nil
	}
	file := c.bells[0]
	c.bells = c.bells[1:]
	return bellOn(file, armed)
}

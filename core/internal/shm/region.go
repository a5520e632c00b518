// Package shm is the memory that the gateway's processes share.
//
// The gateway as a whole has one small segment, the [Region]. Each bus has a segment
// of its own, the [Bus], with its table of latest values, its rings and its counters.
// A reload can therefore replace one bus and leave the memory of the others alone.
// The supervisor creates every segment, and sends its descriptors to the children.
//
// Every structure here has one writer at a time, which never waits for a reader, and
// stays whole if either of them is killed at any instruction. All shared words are
// touched through sync/atomic, whose ordering also holds on ARM.
package shm

import (
	"crypto/rand"
	"strings"
	"sync/atomic"

	"github.com/fieldbridge/fieldbridge/core"
)

// A Region is the shared memory of the gateway as a whole. It lasts from start to stop.
type Region struct {
	*Header
	// SampleBell and EventBell wake the uplink process: for samples, and for results and events.
	SampleBell, EventBell *Bell

	*segment
}

// A Header holds the counters that belong to no single bus.
type Header struct {
	// UplinkHeartbeat changes while the uplink process works.
	UplinkHeartbeat atomic.Int64
	// DrainedUntil is the core.Instant up to which an uplink process that has stopped in good order
	// dealt with every sample.
	DrainedUntil                                  atomic.Int64
	FieldRestarts, SourceRestarts, UplinkRestarts atomic.Uint64
	// FieldAllocations and FieldCollections count from when the buses were running.
	FieldAllocations, FieldCollections atomic.Uint64
	// DroppedLogLines counts the lines that any process could not queue for the log.
	DroppedLogLines atomic.Uint64
	// PrivilegesLogged is set once the log has said which real-time privileges are missing.
	PrivilegesLogged atomic.Bool
	// OnlyBatches is set if the uplink process passes values on only in batches, which take 100 ms or more to fill.
	OnlyBatches atomic.Bool

	Logins Logins

	started int64
	boot    [8]byte
}

// Boot names this run of the sequence numbers.
func (h *Header) Boot() string { return string(h.boot[:]) }

// Started returns when the region was made.
func (h *Header) Started() core.Instant { return core.Instant(h.started) }

// RegionDescriptors is how many descriptors a Region has: its memory and two bells.
const RegionDescriptors = 3

// CreateRegion makes the Region of a gateway that is starting.
func CreateRegion() (*Region, error) {
	var measure allocator
	allocate[Header](&measure)
	measure.bell()
	measure.bell()
	descriptors, err := createDescriptors(measure.used, RegionDescriptors-1)
	if err != nil {
		return nil, err
	}
	r, err := AttachRegion(descriptors)
	if err != nil {
		return nil, err
	}
	r.started = int64(core.Now())
	copy(r.boot[:], strings.ToLower(rand.Text()))
	_, _ = rand.Read(r.Logins.Key[:]) // it never fails
	return r, nil
}

// AttachRegion maps the Region behind another process's Descriptors, and owns them from then on.
func AttachRegion(descriptors []int) (*Region, error) {
	s, err := mapSegment(descriptors)
	if err != nil {
		return nil, err
	}
	a := &allocator{segment: s}
	r := &Region{segment: s, Header: allocate[Header](a)}
	r.SampleBell, r.EventBell = a.bell(), a.bell()
	return r, nil
}

// WakeUplink tells the uplink process that there may be samples, results and events.
func (r *Region) WakeUplink() {
	r.SampleBell.Ring()
	r.EventBell.Ring()
}

package shm

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// A Bus is the shared memory of one bus. It numbers the bus's own variables, devices
// and methods from 0 (see [VariableIndex]), so it does not depend on any other bus.
// It describes its own layout, so a process can attach it without the configuration.
type Bus struct {
	*BusState
	// Variables holds the latest reading of each variable.
	Variables Table
	// Sampled keeps the Seq, Time and Value of a variable's last sample, from just
	// before a reading that is not published replaces them in Variables.
	Sampled Table
	// Written holds the Value of each writable variable's last confirmed write.
	Written Table
	// DeviceStates holds, in Value, what the driver has saved about each device for its successor.
	DeviceStates Table
	// Links has an entry for each device: good, or stale with the reason why the device is lost.
	Links Table
	// Warnings holds the driver's raised warnings: the text in Value, and in Seq the device's index + 1.
	Warnings Table
	// Open is the uplink process's own note of the commands that it has open, for its successor.
	Open Table
	// Samples holds Entries, and the other rings Messages. The uplink process writes Commands.
	// The producer writes the others, and the supervisor writes Samples and Results when the producer cannot.
	Samples, Commands, Results, Events, Frames *Ring
	// Readings has the readings of the variables that are inputs to computed variables.
	Readings ReadingLog
	// ComputedStates holds, in Value, what a computed bus has saved about each variable for its successor.
	// On other buses it has no slots.
	ComputedStates Table
	// Bell wakes the producer.
	Bell *Bell
	// UnconfirmedWrites counts, for each variable, the writes that are under way or whose outcome is unknown.
	UnconfirmedWrites []atomic.Int32

	*segment
	shape          *shape
	specs          []variableSpec
	metrics        []atomic.Int64
	inputPositions Table // see SaveInputPosition
}

// A BusState is what a bus's producer says about itself.
type BusState struct {
	// LastWake is the core.Instant of the producer's last wake-up, and Due that of its next.
	LastWake, Due atomic.Int64
	// Lost counts samples that were replaced while the ring had no room for them.
	Lost atomic.Uint64
	// Unreported counts events and traced frames that found their ring full.
	Unreported atomic.Uint64
	// Rests counts the pauses that kept a flooded thread from starving the machine.
	Rests atomic.Uint64
	// LastTicket is the dispatcher's serial number of the last command that the bus took from Commands.
	LastTicket atomic.Uint64
	// TraceUntil is the core.Instant up to which somebody wants Frames.
	TraceUntil atomic.Int64
	// Writer says who may write Variables and Samples.
	Writer            WriterLock
	Lateness          Histogram
	Running, Realtime atomic.Bool
	// Drained is set by the uplink process when it needs nothing more from a bus that a reload has retired.
	Drained atomic.Bool
}

// A shape holds the sizes from which the rest of a Bus's layout follows.
type shape struct {
	variables, devices, metrics, buffer, largestValue int32
	computed                                          bool
}

// A variableSpec is what the supervisor and other buses need to know of a variable.
type variableSpec struct {
	staleAfter         time.Duration
	room               int32 // for the Data of its value
	readable, writable bool
}

const (
	// BusDescriptors is how many descriptors a Bus has: its memory and its bell.
	BusDescriptors = 2
	// MaxWarnings is the most warnings that one bus shows at a time.
	MaxWarnings = 32
	// MaxRequests is the most commands that the uplink process has open on one bus.
	// The rest of core.MaxCommands is for followers, which a flood must not starve.
	MaxRequests = core.MaxCommands * 3 / 4

	eventsSize = 64 << 10
	framesSize = 256 << 10
)

// CreateBus makes the shared memory for a plan.
func CreateBus(plan *core.Plan) (*Bus, error) {
	variables := VariablesOf(plan)
	wanted := shape{
		variables: int32(len(variables)), devices: int32(len(plan.Devices)), metrics: int32(len(plan.Metrics)),
		buffer: int32(plan.Bus.Buffer), largestValue: int32(LargestValue(plan)), computed: len(plan.Inputs()) > 0,
	}
	specs := make([]variableSpec, len(variables))
	for i, v := range variables {
		specs[i] = variableSpec{
			staleAfter: v.StaleAfter, room: int32(v.Size), readable: !v.WriteOnly, writable: v.Writable,
		}
	}
	var measure allocator
	allocate[shape](&measure)
	allocateSlice[variableSpec](&measure, len(specs))
	(&Bus{shape: &wanted, specs: specs}).layOut(&measure)

	descriptors, err := createDescriptors(measure.used, BusDescriptors-1)
	if err != nil {
		return nil, err
	}
	s, err := mapSegment(descriptors)
	if err != nil {
		return nil, err
	}
	a := &allocator{segment: s, creating: true}
	b := &Bus{segment: s, shape: allocate[shape](a), specs: allocateSlice[variableSpec](a, len(specs))}
	*b.shape = wanted
	copy(b.specs, specs)
	b.layOut(a)
	return b, nil
}

// AttachBus maps the Bus behind another process's Descriptors, and owns them from then on.
func AttachBus(descriptors []int) (*Bus, error) {
	s, err := mapSegment(descriptors)
	if err != nil {
		return nil, err
	}
	a := &allocator{segment: s}
	b := &Bus{segment: s, shape: allocate[shape](a)}
	b.specs = allocateSlice[variableSpec](a, int(b.shape.variables))
	b.layOut(a)
	return b, nil
}

// layOut places everything that follows the shape and the variables' specs.
func (b *Bus) layOut(a *allocator) {
	variables, devices := int(b.shape.variables), int(b.shape.devices)
	variableSlot := func(i int) (room int, present bool) { return int(b.specs[i].room), b.specs[i].readable }
	// With room for every command that can be under way, no result is ever dropped.
	// A quarter more covers what is skipped at the ends of the ring's spans.
	commandsSize := core.MaxCommands * 5 / 4 * int(recordSize(messageHeader+int(b.shape.largestValue)+core.MaxReason))

	b.BusState, b.Bell = allocate[BusState](a), a.bell()
	b.metrics = allocateSlice[atomic.Int64](a, int(b.shape.metrics))
	b.Variables, b.Sampled = a.table(variables, variableSlot), a.table(variables, variableSlot)
	b.Links, b.Warnings = a.table(devices, slotsOf(0)), a.table(MaxWarnings, slotsOf(core.MaxWarning))
	b.Written = a.table(variables, func(i int) (int, bool) { return int(b.specs[i].room), b.specs[i].writable })
	b.DeviceStates = a.table(devices, slotsOf(core.MaxDeviceState))
	b.UnconfirmedWrites = allocateSlice[atomic.Int32](a, variables)
	b.Samples = a.ring(int(b.shape.buffer), tailRetention)
	b.Commands, b.Results = a.ring(commandsSize, 0), a.ring(commandsSize, 0)
	b.Events, b.Frames = a.ring(eventsSize+devices*(messageHeader+core.MaxReason), 0), a.ring(framesSize, 0)
	b.Open = a.table(MaxRequests, slotsOf(core.MaxValueSize))
	b.Readings = a.readingLog()
	if b.shape.computed {
		b.ComputedStates = a.table(variables, slotsOf(MaxComputedState))
		b.inputPositions = a.table(maxInputBuses, slotsOf(0))
	}
}

// BindMetrics makes the plan's metrics read and write the Bus's memory.
func (b *Bus) BindMetrics(plan *core.Plan) {
	for i, metric := range plan.Metrics {
		metric.Bind(&b.metrics[i])
	}
}

// Computed reports whether the bus's variables are computed from others.
func (b *Bus) Computed() bool { return b.shape.computed }

// StaleAfter returns the age at which a variable turns stale, or 0 if it never does.
func (b *Bus) StaleAfter(index int) time.Duration { return b.specs[index].staleAfter }

// Publish makes an entry the variable's next sample. If the ring is full the
// entry is left Deferred, and a sample that was still deferred is lost.
func (b *Bus) Publish(e *Entry) {
	if e.Deferred {
		b.Lost.Add(1)
	}
	e.Seq++
	b.Offer(e)
}

// Offer puts an entry in the table and, unless that leaves it Deferred, in the ring.
func (b *Bus) Offer(e *Entry) {
	record := b.Samples.Reserve(e.Size())
	e.Deferred = record == nil
	// The table goes first: a death in between leaves a hole in seq, and never uses a number twice.
	b.Variables.Put(e)
	if record != nil {
		e.Encode(record)
		b.Samples.Commit()
	}
}

// LastSample returns a variable's last sample as it was published, in memory of
// its own. Its Seq is 0 if this bus has published none.
func (b *Bus) LastSample(index int, scratch *Scratch) Entry {
	last, sampled := Entry{ID: index}, Entry{}
	for b.Variables.Has(index) {
		b.Variables.Get(index, &last, scratch)
		last.Value.Data, last.Reason = bytes.Clone(last.Value.Data), bytes.Clone(last.Reason)
		b.Sampled.Get(index, &sampled, scratch)
		if sampled.Seq == last.Seq && sampled.StaleFromRestart {
			// The sample with this Seq belongs to the bus that this one replaced, so no exact copy can be made.
			return Entry{ID: index}
		}
		if sampled.Seq == last.Seq {
			last.Time, last.Value = sampled.Time, sampled.Value
			last.Value.Data = bytes.Clone(last.Value.Data)
		}
		if sampled.Seq <= last.Seq { // otherwise the writer got ahead between the two reads
			break
		}
	}
	return last
}

// RejectWaiting answers the commands that are still in the ring.
func (b *Bus) RejectWaiting(reason []byte) {
	var m Message
	b.Commands.Drain(core.MaxCommands, func(record []byte) {
		m.Decode(record)
		if m.Ticket > b.LastTicket.Load() { // otherwise a thread took the command just before it died
			b.Results.Send(&Message{Kind: Finished, Outcome: core.Rejected, Ticket: m.Ticket, Reason: reason})
		}
	})
}

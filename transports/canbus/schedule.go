package canbus

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/hybrid"
)

type scheduleSettings struct {
	At      core.Origin `json:"-"`
	Node    string      `key:"node" default:"gateway" is:"name" help:"The gateway's name among the nodes."`
	Nodes   []string    `key:"nodes" max:"64" is:"name" help:"Every node that sends on the bus. Default: the devices, and then the gateway."`
	Masters []string    `key:"masters" max:"16" help:"The nodes that take turns to give the time. Default: the first 16."`
	ClockID uint32      `key:"clock_id" default:"0x010" max:"0x1FFFFFF0" help:"The identifier of the first master's clock frames; the others' follow it."`

	Precision  time.Duration `key:"precision" default:"500us" min:"2us" max:"1s" help:"The most by which two nodes' clocks may differ."`
	Tolerance  time.Duration `key:"tolerance" min:"1us" max:"1s" help:"The largest difference from a master's time that a node accepts. Default half the precision."`
	Drift      int           `key:"drift_ppm" default:"100" min:"1" max:"20000" help:"The most by which any node's oscillator errs, in parts per million."`
	WakeMargin time.Duration `key:"wake_margin" default:"2ms" min:"1us" max:"10s" help:"How late a node may wake and still send its hard frames."`

	Zone1       time.Duration `key:"zone1" min:"1us" max:"10s" help:"The silence that starts a slot. Default the precision."`
	Zone2       time.Duration `key:"zone2" min:"1us" max:"10s" help:"The listening before any node sends. At least, and by default, the precision."`
	Zone4       time.Duration `key:"zone4" min:"1us" max:"10s" help:"The end of a slot, in which no frame is queued. At least, and by default, the precision and one frame for each node."`
	LongestSlot time.Duration `key:"longest_slot" min:"100us" max:"10m" help:"The length above which a slot is divided."`

	OnOmission string   `key:"on_omission" default:"resume" oneof:"resume hold" help:"Whether soft frames resume once a missing hard frame is overdue, or stay out of that slot."`
	Redundant  []string `key:"redundant_interfaces" max:"3" is:"endpoint" help:"Parallel buses that carry copies of hard frames."`

	// HardFrames is nil if the key is absent.
	HardFrames []*hardSettings `key:"hard_frames" max:"512" help:"The frames that get places in the slots. Default: all that have a period."`
}

type hardSettings struct {
	At      core.Origin `json:"-"`
	Message string      `key:"message" help:"<device>/<Message> of a DBC; or give an id."`
	address
	Sender     string        `key:"sender" help:"The node that sends it. Default: the gateway if it is cyclic, else the DBC's sender or the device."`
	Offset     time.Duration `key:"offset" min:"0s" max:"10m" help:"How far into each period its data is ready."`
	Deadline   time.Duration `key:"deadline" min:"1us" max:"10m" help:"How soon after that it must have arrived. Default the rest of the period."`
	Copies     int           `key:"copies" default:"1" min:"1" max:"8" help:"How many times each instance is sent."`
	Redundancy string        `key:"redundancy" oneof:"slot slots buses" help:"Whether the copies go in one slot (default), in as many slots, or on as many buses."`
}

// A schedule is a bus that the hybrid protocol runs. It never changes after Plan.
type schedule struct {
	*bus
	lines []*linePlan
	nodes []string
	self  int // the gateway's index in nodes

	// Either there is a table, or the scheduler's reason for giving none.
	table   *hybrid.Table
	refusal *hybrid.Refusal
	hard    map[canframe.ID]*message
	gauges  scheduleMetrics
}

// planSchedule puts the protocol in charge of a bus that is otherwise planned.
func (b *bus) planSchedule(problems *core.Problems) *schedule {
	s := &schedule{bus: b, lines: []*linePlan{b.interfacePlan}, hard: map[canframe.ID]*message{}}
	s.checkBus(problems)
	s.planLines(problems)
	s.nameNodes(problems)
	spec := s.spec(problems)
	if problems.Err() == nil { // the scheduler trusts its input
		var err error
		s.table, err = hybrid.Build(spec)
		s.refusal, _ = errors.AsType[*hybrid.Refusal](err)
	}
	s.gauges = measureSchedule(b.plan)
	b.plan.Open, b.plan.Prove, b.plan.Export = s.open, s.prove, s.export
	b.plan.Simulate, b.plan.Describe = s.simulate, s.describe
	return s
}

func (s *schedule) checkBus(problems *core.Problems) {
	if s.Bitrate == 0 {
		problems.Errorf(s.At.Key("schedule"), "a schedule needs the bus's bitrate, to know how long its frames are")
	}
	if s.KernelFilter {
		problems.Errorf(s.At.Key("kernel_filter"), "kernel_filter cannot go with a schedule, in which each node watches every frame")
	}
}

func (s *schedule) planLines(problems *core.Problems) {
	at := s.Schedule.At.Key("redundant_interfaces")
	endpoints := append([]string{s.Interface}, s.Schedule.Redundant...)
	for i, endpoint := range endpoints {
		if _, replaying := recordingPath(endpoint); replaying {
			problems.Errorf(s.At.Key("schedule"), "a schedule cannot run on a recording, which takes no frames")
		}
		if slices.Index(endpoints, endpoint) < i {
			problems.Errorf(at, "redundant_interfaces: %s is already one of the buses", endpoint)
		}
		if i > 0 {
			s.lines = append(s.lines, s.planLine(endpoint, at, fmt.Sprintf("bus%d_", i+1), problems))
		}
	}
}

func (s *schedule) nameNodes(problems *core.Problems) {
	set := s.Schedule
	s.nodes = slices.Clone(set.Nodes)
	if len(s.nodes) == 0 {
		for _, d := range s.devices {
			s.nodes = append(s.nodes, d.Name)
		}
	}
	if !slices.Contains(s.nodes, set.Node) {
		s.nodes = append(s.nodes, set.Node)
	}
	s.self = slices.Index(s.nodes, set.Node)
	for i, name := range set.Nodes {
		if slices.Index(set.Nodes, name) < i {
			problems.Errorf(set.At.Key("nodes"), "nodes names %s twice", name)
		}
	}
}

// node returns the index of the node that a setting names.
func (s *schedule) node(name, key string, at core.Origin, problems *core.Problems) int {
	i := slices.Index(s.nodes, name)
	if i < 0 {
		problems.Errorf(at.Key(key), "%s: %q is not a node; the nodes are %s", key, name, strings.Join(s.nodes, ", "))
	}
	return i
}

func (s *schedule) masters(problems *core.Problems) (masters []int) {
	names := s.Schedule.Masters
	if len(names) == 0 {
		names = s.nodes[:min(len(s.nodes), hybrid.MaxMasters)]
	}
	for i, name := range names {
		if slices.Index(names, name) < i && len(s.Schedule.Masters) > 0 {
			problems.Errorf(s.Schedule.At.Key("masters"), "masters names %s twice", name)
		}
		masters = append(masters, s.node(name, "masters", s.Schedule.At, problems))
	}
	return masters
}

// spec checks the settings, and puts them in the scheduler's terms.
func (s *schedule) spec(problems *core.Problems) hybrid.Spec {
	set := s.Schedule
	clockID, _ := address{ID: &set.ClockID}.frameID(set.At, problems)
	clockTime := s.rates().FrameTime(timing.CANMessage{Extended: clockID.IsExtended(), Bytes: hybrid.ClockSize})
	spec := hybrid.Spec{
		Nodes: s.nodes, Masters: s.masters(problems), Messages: s.hardMessages(problems), Buses: len(s.lines),
		Precision: set.Precision, Tolerance: set.Tolerance, Drift: set.Drift, Margin: set.WakeMargin,
		ClockID: clockID, ClockTime: clockTime, SoftTime: clockTime, HoldSoft: set.OnOmission == "hold",
		Zone1: set.Zone1, Zone2: set.Zone2, Zone4: set.Zone4, LongestSlot: set.LongestSlot,
	}
	lastClockID := clockID + canframe.ID(len(spec.Masters)-1)
	for _, frame := range s.traffic() {
		id := frameID(frame)
		if id >= clockID && id <= lastClockID {
			problems.Errorf(set.At.Key("clock_id"), "%s has the id %s, and the clock frames take %s to %s; move them with clock_id",
				frame.Name, id, clockID, lastClockID)
		}
		if s.hard[id] == nil {
			spec.SoftTime = max(spec.SoftTime, s.rates().FrameTime(frame))
		}
	}
	for _, rule := range [...]struct {
		broken     bool
		key, cause string
	}{
		{!clockID.IsExtended() && lastClockID > canframe.MaxStandard, "clock_id", "leaves no 11-bit id for the last master"},
		{set.Tolerance > set.Precision, "tolerance", "cannot be above the precision"},
		{set.Zone2 != 0 && set.Zone2 < set.Precision, "zone2", "must be at least the precision, " + timing.Format(set.Precision)},
		{
			set.Zone4 != 0 && s.Bitrate != 0 && set.Zone4 < spec.LeastZone4(), "zone4",
			"must be at least the precision and one frame for each node, " + timing.Format(spec.LeastZone4()),
		},
	} {
		if rule.broken {
			problems.Errorf(set.At.Key(rule.key), "%s %s", rule.key, rule.cause)
		}
	}
	return spec
}

// describe adds the clock frames to what the plain bus knows.
func (s *schedule) describe(d *core.Device, sent bool, packet []byte) string {
	var f canframe.Frame
	if s.table == nil || !f.Unmarshal(packet) || f.Error {
		return s.bus.describe(d, sent, packet)
	}
	master, isClock := s.table.Master(f.ID)
	clock, whole := hybrid.ParseClock(f.Payload())
	if !isClock || !whole {
		return s.bus.describe(d, sent, packet)
	}
	name := func(master int) string { return s.nodes[s.table.Masters[master]] }
	text := fmt.Sprintf("%s clock frame %d of %s", &f, clock.Sequence, name(master))
	switch {
	case clock.Fingerprint != s.table.Fingerprint:
		return text + ", from another schedule"
	case clock.Reference == 0 || int(clock.Master) >= len(s.table.Masters):
		return text
	default:
		return fmt.Sprintf("%s: frame %d of %s ended at %v", text, clock.Reference, name(int(clock.Master)), clock.Stamp)
	}
}

func (s *schedule) export() ([]byte, error) {
	if s.table == nil {
		return nil, s.refusal
	}
	return s.table.Export(s.Name)
}

// senderOf returns the node that sends a message unless the settings say otherwise, or -1.
func (s *schedule) senderOf(m *message) int {
	if m.cyclic {
		return s.self
	}
	if i := slices.Index(s.nodes, m.Sender); i >= 0 {
		return i
	}
	return slices.Index(s.nodes, m.device.Name)
}

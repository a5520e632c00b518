// Package model turns the settings of a CAN bus into the checked form that the drivers
// and the simulators share.
//
// A [Bus] has devices, a [Device] has messages and methods, and a [Message] has signals.
// A signal comes from a DBC file or from a variable that the user placed by hand, and it
// has a core.Variable unless it is left out. [NewBus] builds all this and reports the
// user's mistakes. After that the model never changes, so any goroutine may read it.
// The model also yields the timing proof, and the meaning of a frame for the frame view.
//
// Two likely mistakes in variables that are placed by hand get a warning. One is that two variables read the same
// bits, unless one is a flag or a field inside a variable that takes a whole word. The other is that a value ends
// past byte 8, which makes an FD frame, although the settings give no fd, length or data_bitrate.
//
// The proof counts a skipped message as at least 8 bytes, and takes all FD frames to switch to a faster
// data_bitrate. The gateway's own frames get a release jitter, which addQueueing explains.
// The proof counts each periodic request, and each answer that has a prefix, by itself.
//
// A DBC's start value is a raw value, and is ignored if it does not fit its signal or if that signal shares bits with
// another. The file's default cycle time does not apply to a message that is sent on events, and its default send type
// does not apply to a message with a cycle time of its own.
// A frame that the interface refuses does not advance a counter.
package model

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/multiframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A Bus is the checked form of a bus's Settings.
type Bus struct {
	*Settings
	Plan     *core.Plan
	Devices  []*Device
	Messages []*Message // of all the devices
	Methods  map[*core.Method]*Method
	// OtherIDs has the ids of the frames that are no messages: calls, replies and requests.
	OtherIDs map[canframe.ID]bool
	// Protocols are the layers above frames that the bus uses.
	Protocols []Protocol
	Metrics   Metrics

	byID    map[canframe.ID][]*Message // the messages that are matched by their whole id
	byGroup map[uint32][]*Device       // the devices that have a message of each J1939 group
	targets []Target                   // in the order of the variables' IDs
	// firstVariable is the variable of targets[0].
	firstVariable *core.Variable
}

// A Target is the signal behind a variable.
type Target struct {
	*Message
	Signal int
}

// TargetOf returns the signal behind a variable. It returns the zero Target for
// a protocol's variable that lies in no message, and for nil, which is a call's variable.
func (b *Bus) TargetOf(v *core.Variable) Target {
	if v == nil {
		return Target{}
	}
	return b.targets[v.ID-b.firstVariable.ID]
}

// DeviceOf returns the device that a command is for.
func (b *Bus) DeviceOf(command *core.Command) *Device {
	if command.Op == core.Call {
		return b.Methods[command.Method].Device
	}
	return b.Devices[command.Variable.Device.ID-b.Devices[0].ID]
}

// CyclicMessages returns a new list of the messages that the gateway sends in every period.
func (b *Bus) CyclicMessages() (cyclic []*Message) {
	for _, m := range b.Messages {
		if m.Cyclic {
			cyclic = append(cyclic, m)
		}
	}
	return cyclic
}

// A Device is a node on the bus, or any other group of its messages.
type Device struct {
	*deviceSettings
	Index    int // in Bus.Devices
	Messages []*Message
	Methods  []*Method
	Requests []PeriodicRequest
	// Decoder has the layouts of Messages. It is not safe for concurrent use, so decode with a clone.
	Decoder *cansignal.Decoder
	// FirstFrameWait is how long the device may take to send its first frame. It is 0 if none is expected.
	FirstFrameWait time.Duration
	// LinkByProtocol is set by a Protocol whose Machine says when the device is present or lost.
	// The frames of the device's messages then have no say in that.
	LinkByProtocol bool

	skipped []*Message // the DBC's messages that cannot be decoded, which count only as traffic
	// pairedIDs has each ISO-TP id with a flow_control_id, in both directions.
	pairedIDs map[canframe.ID]canframe.ID
	// senderInDBC, if it is not nil, is the address under which the DBC has the device's proprietary groups.
	senderInDBC *uint8

	unplaced []*core.Variable // variables with mistakes, kept so that their other settings are checked
}

// A Message is the frames of one id, as one device sees them.
type Message struct {
	cansignal.Message // its Signals are dropped once the bus is built

	Device        *Device
	Index         int // in Bus.Messages
	IndexInDevice int // in Device.Messages, and so in Device.Decoder
	// Variables has an entry for each signal, which is nil if the signal is left out.
	Variables []*core.Variable
	// SignalEnds has, for each signal, the length of the shortest frame that holds it.
	SignalEnds []uint16

	// Writable says that one of its variables is. Cyclic says that the gateway sends it in every period.
	Writable, Cyclic bool
	// Lifetime is how long a received frame stays current, or 0 for no limit.
	Lifetime time.Duration
	Request  *canframe.Frame // what refresh sends, or nil
	Blank    canframe.Frame  // what the gateway's frames start as
	// Prefix is what a frame must start with to be this message. Polled says that Request is sent in every period.
	Prefix Prefix
	Polled bool

	// Framing is the protocol that carries the message if it does not fit one frame.
	Framing multiframe.Framing
	// PolledGroup says that the gateway sends a J1939 request for the message in every period.
	PolledGroup bool
	// Unaddressed says why an outgoing J1939 message can never be sent, and is empty if it can.
	Unaddressed string
	markers     []cansignal.Markers // by signal, or nil if the message is not J1939

	// These hold settings until the bus is built. comesByItself says that the DBC gives a cycle time.
	markersGiven               map[int]*bool
	poll                       *bool
	periodGiven, comesByItself bool

	// A page is the signals that one value of a multiplexer selects, and is represented by one of them.
	// WritePages are the pages that cyclic frames carry in turn. ReadPages are those that have a variable.
	WritePages, ReadPages []int

	// These reasons are made beforehand, because the bus thread must not allocate.
	// UnknownReasons has, for each signal, why a write is rejected while that signal's value is unknown.
	// ShortReason is why a variable is stale when the frames are too short to hold it.
	UnknownReasons []string
	ShortReason    string

	generated []generatedSignal // the counters, and then the checksums

	initial []core.Value // the raw initial value of each signal, or null
	data    hexBytes     // the initial bytes, or nil
	// sized says that Length is the frame's real length, and not just as far as its variables reach.
	sized      bool
	signalsEnd int              // the length of the shortest frame that holds all the signals
	placed     []placedVariable // dropped once the bus is built
}

// A placedVariable is a variable that the user placed by hand, and the index of its signal.
type placedVariable struct {
	*variableSettings
	signal int
}

// Outgoing reports whether the gateway may send the message.
func (m *Message) Outgoing() bool { return m.Writable || m.Cyclic }

// Used reports whether any of the message's signals is a variable.
func (m *Message) Used() bool {
	for _, v := range m.Variables {
		if v != nil {
			return true
		}
	}
	return false
}

// FullLength returns the length that holds all the signals. A DBC may put some past the message's own Length.
func (m *Message) FullLength() int { return max(m.Length, m.signalsEnd) }

// Path returns <device>/<message>.
func (m *Message) Path() string { return m.Device.Name + "/" + m.Name }

// NewEncoder returns an encoder that knows the message's initial values.
func (m *Message) NewEncoder() *cansignal.Encoder {
	encoder := cansignal.NewEncoder(m.Device.Decoder.Layout(m.IndexInDevice), &m.Blank)
	if m.data != nil {
		encoder.Remember(&m.Blank, core.Never)
	}
	for signal, raw := range m.initial {
		if raw.Kind != core.KindNull {
			_ = encoder.Set(signal, raw) // NewBus has checked that it fits
		}
	}
	return encoder
}

// Match appends the messages that a frame with this ID belongs to: one for each device at most.
func (b *Bus) Match(found []*Message, id canframe.ID) []*Message {
	found = append(found, b.byID[id]...)
	if !id.IsExtended() {
		return found
	}
	for _, d := range b.byGroup[id.PGN()] {
		if m := d.findGroup(id); m != nil {
			found = append(found, m)
		}
	}
	return found
}

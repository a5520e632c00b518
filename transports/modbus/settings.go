package modbus

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/arbiter"
	"github.com/fieldbridge/fieldbridge/internal/byteorder"
	"github.com/fieldbridge/fieldbridge/transports/internal/overdue"
	"github.com/fieldbridge/fieldbridge/transports/internal/tty"
)

// Transport returns the settings of a bus of type modbus, to be filled in.
func Transport() core.Transport { return new(busSettings) }

type busSettings struct {
	core.Bus
	arbiter.Settings
	Devices []*deviceSettings `key:"devices" required:"true" min:"1" max:"4096" help:"The units. Those with the same port or address share a line."`

	lines []*linePlan // set by Plan
}

type deviceSettings struct {
	core.Device
	Address string `key:"address" help:"The host name or IP address of the device or converter, with :port unless that is 502."`
	Port    string `key:"port" is:"path" help:"The tty of a serial line; a name under /dev/serial/by-id survives replugging."`
	Framing string `key:"framing" oneof:"tcp rtu" help:"Use rtu with an address for a converter that passes serial frames on unchanged. Default: tcp with an address, rtu with a port."`
	UDP     bool   `key:"udp" help:"Send to the address by UDP."`
	tty.Format
	Echo bool `key:"echo" help:"The line returns everything that the gateway sends. Without this, an echo is detected at each read."`

	UnitID    uint8           `key:"unit_id" default:"1" help:"The unit's number, also called slave address: 1 to 247 on a serial line, 0 to 255 on TCP."`
	AnyUnit   bool            `key:"any_unit" help:"Accept a Modbus TCP reply that carries another unit number."`
	ByteOrder byteorder.Order `key:"byte_order" default:"ABCD" oneof:"big little ABCD DCBA CDAB BADC" help:"The order of a number's bytes, unless its variable gives one."`

	ResponseTime     time.Duration  `key:"response_time" default:"20ms" min:"10us" max:"1m" help:"The longest that the device normally takes to answer, apart from the time on a serial wire. The schedule is made from it."`
	Timeout          time.Duration  `key:"timeout" min:"1ms" max:"5m" help:"How long to wait for an answer, apart from the time on a serial wire. Default: 1s, or less if other units on the line could not wait so long."`
	Pause            time.Duration  `key:"pause" min:"0s" max:"1m" help:"The least silence on the line before each request to this device."`
	ConnectDelay     time.Duration  `key:"connect_delay" min:"0s" max:"1m" help:"The wait between connecting and the first request."`
	RestAfterTimeout *time.Duration `key:"rest_after_timeout" min:"0s" max:"1m" help:"How long the line is left alone after this device has failed to answer. Default: 20ms for RTU frames, and none for TCP frames."`
	ProbeInterval    time.Duration  `key:"probe_interval" default:"2s" min:"10ms" max:"1h" help:"The time between requests to the device while it is lost."`
	Keepalive        time.Duration  `key:"keepalive" default:"5s" min:"0s" max:"24h" help:"Read one value after this long without an answer, and before a write; 0s for only while the device is in doubt."`
	overdue.Setting

	MaxRegisters int           `key:"max_registers" default:"125" min:"1" max:"125" help:"The most registers in one request."`
	MaxBits      int           `key:"max_bits" default:"2000" min:"1" max:"2000" help:"The most coils or discrete inputs in one request."`
	MaxGap       int           `key:"max_gap" min:"0" max:"2000" help:"The most unused addresses between two variables that one request may read across."`
	Blocks       []*fixedBlock `key:"blocks" max:"1024" help:"Requests that are sent exactly as given, for the variables that lie inside them."`
	WriteWith    string        `key:"write_with" default:"auto" oneof:"auto single multiple" help:"The functions for writing: single is 5 and 6, multiple is 15 and 16, and auto is single wherever one register is enough."`
	MaskWrite    bool          `key:"mask_write" help:"Write part of a register with function 22, and not by reading it and writing it back."`

	Variables []*variable `key:"variables" help:"The values that the device reports or takes."`

	// Serial says that the frames cross a serial wire, whose time the schedule counts. Plan sets it.
	// It is exported so that a reload notices a change.
	Serial bool
}

// A location is a place in one of the four tables. Exactly one of its keys is given.
type location struct {
	Holding  *uint16 `key:"holding" help:"The address of a holding register (function 3) as it is on the wire, from 0."`
	Input    *uint16 `key:"input" help:"The address of an input register (function 4) as it is on the wire, from 0."`
	Coil     *uint16 `key:"coil" help:"The address of a coil (function 1) as it is on the wire, from 0."`
	Discrete *uint16 `key:"discrete" help:"The address of a discrete input (function 2) as it is on the wire, from 0."`
	Modicon  *int    `key:"modicon" min:"1" max:"465536" help:"A number whose first digit names the table, and whose other digits count from 1: 40001 is holding 0."`
}

type fixedBlock struct {
	At core.Origin `json:"-"`
	location
	Count int `key:"count" required:"true" min:"1" max:"2000" help:"The number of registers or bits."`
}

// A variable keeps its small members together, because a plant may have very many variables.
type variable struct {
	core.Variable
	// WireType takes the key of core.Variable.Type, in order to add the BCD types. Plan sets Type from it.
	WireType string `key:"type" required:"true" oneof:"bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 string bytes bcd16 bcd32" help:"What the value is on the wire."`
	location
	Bit       *int            `key:"bit" min:"0" max:"63" help:"The value's lowest bit in its register, where 0 is the least significant."`
	ByteOrder byteorder.Order `key:"byte_order" oneof:"big little ABCD DCBA CDAB BADC" help:"The order of the number's bytes. Default: the device's."`
	Layout    string          `key:"layout" oneof:"packed swapped high low" help:"Where a string's characters are: two in each register (default), two with the low byte first, or one in the high or low byte."`
	Padding   string          `key:"padding" oneof:"zero space" help:"What fills the rest of a string that is written. Default zero."`
	ScaleFrom string          `key:"scale_from" help:"The device's variable that holds the power of ten by which this one is multiplied."`
	Width     uint8           `key:"bits" min:"1" max:"64" help:"The width of an integer that fills only part of its registers."`
	NeverRead bool            `key:"write_only" help:"The device cannot report the value, so it is not published."`

	// Plan sets these.

	span     int32 // the index in its unit's spans of the span that reads it
	field    field
	exponent *variable // what ScaleFrom names
}

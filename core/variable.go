package core

import (
	"errors"
	"fmt"
	"time"
	"unicode"
)

// A Variable is one named value of a device. This struct has the settings that are the same on
// every bus. A transport embeds it beside the settings that locate the value on the wire.
type Variable struct {
	At    Origin `json:"-"`
	Name  string `key:"name" required:"true" is:"name" total:"250000 variables" help:"The last level of the variable's topic."`
	Label string `key:"label" help:"Free text for people."`
	Type  Type   `key:"type" required:"true" oneof:"bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 string bytes any" help:"What the value is on the wire."`
	Size  int    `key:"size" min:"1" max:"4096" help:"The most bytes in a value of type string, bytes or any."`
	Unit  string `key:"unit" help:"The unit of the published value."`
	// A Scale of 0 means that none was given, and counts as 1. A file may not give 0.
	Scale  float64 `key:"scale" is:"nonzero" help:"Published value = raw × scale + offset. Default 1."`
	Offset float64 `key:"offset" help:"Published value = raw × scale + offset."`
	// Plan.Add sets Scale and Offset from a Range.
	Range *Range `key:"range" help:"Scaling by two points, in place of scale and offset."`

	Invalid []Literal `key:"invalid" max:"32" help:"Raw values that mean \"no value\". They make the variable bad."`
	Valid   *Limits   `key:"valid" help:"Published values outside these limits make the variable bad."`
	// Config.Link sets Texts from GivenTexts.
	GivenTexts map[Literal]string `key:"texts" max:"1024" help:"Names of raw values, published as text."`
	// Alarm is "warning" or "critical" for a bool that is an alarm while it is true, and otherwise empty.
	Alarm string `key:"alarm" oneof:"warning critical" help:"Makes a bool an alarm, which the console lists while it is true."`

	Period     time.Duration `key:"period" min:"100us" max:"24h" help:"How often the variable is read, or expected when it comes unasked."`
	StaleAfter time.Duration `key:"stale_after" min:"1ms" max:"168h" help:"The age at which the value turns stale. Default three periods."`
	Publishing

	Writable bool `key:"writable" help:"Whether commands or follows may write the variable."`
	// The transport sets WriteOnly if the device never reports the variable, which then has no samples.
	WriteOnly bool
	Min       *float64 `key:"min" help:"The least value that may be written."`
	Max       *float64 `key:"max" help:"The greatest value that may be written."`
	Follows   string   `key:"follows" help:"The <device>/<variable> whose good values are written to this one."`
	Fallback  *Literal `key:"fallback" help:"What is written when the followed variable stops being good."`
	// These two protect a device's EEPROM from a follower, and feed a device's watchdog.
	WriteInterval time.Duration `key:"write_interval" min:"0s" max:"24h" help:"The least time between a follower's writes. The fallback does not wait."`
	WriteRepeat   time.Duration `key:"write_repeat" min:"10ms" max:"24h" help:"A follower writes its value again after this long, while the followed variable is good."`

	// The transport sets these where they apply.

	Bits  int              // the width of an integer that is narrower than its Type
	Texts map[int64]string // names of raw values, published as "text"
	Codec Codec            `json:"-"` // needed for type Any
	// Wire has the Type and Bits of the number on the wire, if the driver scales that itself before Put.
	// Invalid then applies to that number, which the driver passes to Wire.CheckReading.
	Wire *Variable `json:"-"`

	// Config.Link sets these.

	ID     int       `json:"-"` // the index in Config.Variables
	Path   string    `json:"-"` // <device>/<name>
	Device *Device   `json:"-"`
	Source *Variable `json:"-"` // the variable that Follows names; its device may be disabled

	invalidBits *[]uint64 // the numbers in Invalid, as Value.Bits; a pointer is the smaller, and most are nil
}

// A Range scales by two points: Raw[0] is published as Value[0], and Raw[1] as Value[1].
// Other values lie on the straight line through both, and are not clamped.
type Range struct {
	Raw   []float64 `key:"raw" required:"true" min:"2" max:"2" help:"Two raw values, as [0, 27648]."`
	Value []float64 `key:"value" required:"true" min:"2" max:"2" help:"What the two raw values are published as, as [0, 100]."`
}

// Limits bound a published value. The bounds themselves are inside, and either may be nil.
type Limits struct {
	Min *float64 `key:"min" help:"The least value that is good."`
	Max *float64 `key:"max" help:"The greatest value that is good."`
}

// Publishing says which readings become samples. A variable inherits from its
// device whatever it leaves nil or empty.
type Publishing struct {
	Publish  string   `key:"publish" oneof:"change always" help:"Publish readings that differ (default), or every one."`
	Deadband *float64 `key:"deadband" min:"0" help:"A number is published when it has moved by more than this, or by more than a share of the last published value, as 2%."`
	// DeadbandPercent is set in place of Deadband, and is 2 for 2%.
	DeadbandPercent *float64       `key:"deadband" is:"percent" min:"0" max:"100"`
	MinInterval     *time.Duration `key:"min_interval" min:"0s" max:"24h" help:"The least time between two good samples."`
	Heartbeat       *time.Duration `key:"heartbeat" min:"0s" max:"168h" help:"Publish again after this long without a sample; 0s for never."`
}

// A Literal is a scalar setting as the user typed it. Its meaning depends on a variable's type.
type Literal string

// A Codec translates values of type Any between JSON and a transport's own
// encoding. It never runs on a bus thread.
type Codec interface {
	ToJSON(encoded []byte) ([]byte, error)
	FromJSON(text []byte) ([]byte, error)
}

// A Method is an action that a device performs when called.
type Method struct {
	At       Origin `json:"-"`
	Name     string `key:"name" required:"true" is:"name" total:"250000 methods" help:"The last level of the method's topic."`
	Label    string `key:"label" help:"Free text for people."`
	Argument Type   `key:"argument" oneof:"bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 string bytes any" help:"The type of the argument, if the method takes one."`
	Returns  Type   `key:"returns" oneof:"bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 string bytes any" help:"The type of the result, if the method has one."`

	// The transport sets Codec if Argument or Returns is Any. A caller may leave out an argument of type Any.
	Codec Codec `json:"-"`

	// Config.Link sets these.

	ID     int     `json:"-"` // the index in Config.Methods
	Path   string  `json:"-"`
	Device *Device `json:"-"`
}

// A Device is the producer of some variables. A transport embeds it beside its
// address and its own lists of variables and methods, and enters those with Plan.Add.
type Device struct {
	At    Origin `json:"-"`
	Name  string `key:"name" required:"true" is:"name" total:"4096 devices" help:"The first level of the device's paths, unique in the gateway."`
	Label string `key:"label" help:"Free text for people."`
	// Enabled is nil for true. A transport may ignore it, since Config.Link removes disabled devices.
	Enabled *bool `key:"enabled" json:"-" help:"With false, the device is checked but not run."`
	// VariablesFrom has been read by the time of Plan: its rows are at the end of the transport's list of variables.
	VariablesFrom string `key:"variables_from" is:"path taglist" json:"-" help:"A CSV, TSV or XLSX file with more variables. Its columns are the keys of a variable."`
	Publishing

	AllVariables []*Variable `json:"-"`
	AllMethods   []*Method   `json:"-"`

	// Config.Link sets these.

	ID   int   `json:"-"` // the index in Config.Devices
	Plan *Plan `json:"-"`
}

// A Bus holds the settings that every type of bus has. A transport embeds it.
type Bus struct {
	At       Origin   `json:"-"`
	Name     string   `key:"name" required:"true" is:"name" help:"The bus's name in the status and the log."`
	Label    string   `key:"label" help:"Free text for people."`
	Enabled  *bool    `key:"enabled" json:"-" help:"With false, the bus is checked but not run."` // nil for true
	Type     string   `key:"type" required:"true" help:"The transport."`
	Priority int      `key:"priority" default:"80" min:"0" max:"99" help:"The SCHED_FIFO priority of the bus's thread; 0 for ordinary scheduling."`
	CPU      *int     `key:"cpu" min:"0" max:"1023" help:"The CPU that the bus's thread keeps to."`
	Hard     bool     `key:"hard" help:"Refuse to run a schedule that check fails."`
	Buffer   ByteSize `key:"buffer" default:"4MB" min:"64KB" max:"256MB" help:"Memory for samples that the uplinks have not yet delivered or spooled."`
}

// MaxName is the most bytes in a name.
const MaxName = 128

// CheckName says why name cannot be a level of an MQTT topic and a NATS subject, or returns nil.
func CheckName(name string) error {
	if name == "" {
		return errors.New("a name cannot be empty")
	}
	if len(name) > MaxName {
		return fmt.Errorf("a name has at most %d bytes, and this one has %d", MaxName, len(name))
	}
	for _, r := range name {
		// Many scripts write their vowels as marks.
		if !unicode.In(r, unicode.Letter, unicode.Mark, unicode.Digit) && r != '_' && r != '-' {
			return fmt.Errorf("the name %q holds %q; use letters, digits, _ and -, and put free text in label", name, r)
		}
	}
	return nil
}

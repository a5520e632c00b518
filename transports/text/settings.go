package text

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/tty"
)

// Transport returns the settings of a bus of type text, to be filled in.
func Transport() core.Transport { return new(busSettings) }

type busSettings struct {
	core.Bus
	Devices []*deviceSettings `key:"devices" required:"true" min:"1" max:"1024" help:"The instruments, each on a port or connection of its own."`
}

type deviceSettings struct {
	core.Device
	Port      string `key:"port" is:"path" help:"The tty of a serial line; a name under /dev/serial/by-id survives replugging."`
	Address   string `key:"address" help:"The host name or IP address of the instrument or converter, with :port unless that is 5025."`
	UDP       bool   `key:"udp" help:"Use UDP with the address."`
	LocalPort int    `key:"local_port" min:"1" max:"65535" help:"The gateway's own UDP port. Default: the address's port if the device is never sent anything, or else any free one."`
	tty.Format

	Terminator        *string `key:"terminator" help:"What ends a line, in double quotes. Default CR LF."`
	RequestTerminator *string `key:"request_terminator" help:"What ends a line that the gateway sends. Default: the terminator."`
	MaxLine           int     `key:"max_line" default:"1024" min:"8" max:"16384" help:"The most bytes in a line, without its terminator."`
	Checksum          string  `key:"checksum" default:"none" oneof:"none nmea sum8 xor8" help:"The two hex digits that end each line, in both directions."`
	DecimalComma      bool    `key:"decimal_comma" help:"Numbers are written as 12,5."`
	Echo              *bool   `key:"echo" help:"Whether the line returns what the gateway sends. Needed only for a device that confirms a command by repeating it."`

	Timeout   time.Duration `key:"timeout" default:"1s" min:"10ms" max:"5m" help:"How long to wait for an answer, and the longest gap inside a line."`
	LateLimit time.Duration `key:"late_limit" min:"10ms" max:"1h" help:"The longest that the device may ever work on one request. Default: three timeouts, and at least 5s."`
	Pause     time.Duration `key:"pause" default:"20ms" min:"0s" max:"1m" help:"The least time between an answer and the next request."`

	ErrorPattern  string   `key:"error_pattern" help:"A regular expression for the answers with which the device refuses."`
	IgnorePattern string   `key:"ignore_pattern" help:"A regular expression for lines and prompts that mean nothing."`
	Setup         []string `key:"setup" max:"32" is:"secret" help:"Lines that are sent after connecting, and again while the device is lost."`

	Variables []*variableSettings `key:"variables" max:"4096" help:"The values that the device reports or takes."`
	Methods   []*methodSettings   `key:"methods" max:"1024" help:"The actions that the device performs."`
}

type variableSettings struct {
	core.Variable
	Request string `key:"request" help:"The line that asks for the value. Without it, the value comes unasked."`
	Pattern string `key:"pattern" help:"A regular expression whose group is the value. Default: the whole line."`
	Set     string `key:"set" help:"The line that writes the variable, with {value} in it."`
	valueSettings
	commandSettings
}

type methodSettings struct {
	core.Method
	Request string `key:"request" required:"true" help:"The line that calls the method, with {value} for its argument."`
	valueSettings
	commandSettings
}

// valueSettings say how a value is spelt.
type valueSettings struct {
	Notation  string `key:"notation" oneof:"decimal hex degrees_minutes" help:"How a number is written. Default decimal; degrees_minutes is NMEA's ddmm.mmm."`
	TrueText  string `key:"true_text" help:"How the device writes true. Default: 1, and on and true are read too."`
	FalseText string `key:"false_text" help:"How the device writes false. Default: 0, and off and false are read too."`
}

// commandSettings are what a write and a call have in common.
type commandSettings struct {
	Reply   string `key:"reply" help:"A regular expression for the line that confirms the command."`
	NoReply bool   `key:"no_reply" help:"The device does not confirm the command, so ok means only that it was sent."`
	Allow   string `key:"allow" help:"A regular expression that the whole of a string must match to be sent. Default: letters, digits, spaces and . _ + -"`
}

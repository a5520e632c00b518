package core

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// A Config is a whole gateway, as package mapping reads it from a file.
type Config struct {
	At       Origin    `json:"-"`
	Name     string    `key:"name" required:"true" is:"name" help:"The gateway's level in every topic."`
	Label    string    `key:"label" help:"Free text for people."`
	Root     string    `key:"root" default:"fieldbridge" help:"The levels that every topic starts with."`
	StateDir string    `key:"state_dir" default:"./state" is:"path" help:"The folder for the spool and the embedded broker."`
	Console  *Console  `key:"console" help:"The web console, metrics and API."`
	Broker   *Broker   `key:"broker" help:"The embedded broker; on by default when there are no uplinks."`
	Uplinks  []*Uplink `key:"uplinks" max:"16" help:"Outside brokers to publish to."`

	ModbusServer *ModbusServer `key:"modbus_server" help:"Lets a PLC or SCADA read variables over Modbus TCP."`

	// Transports holds each bus's settings. Link removes the buses and devices that are disabled.
	Transports []Transport `key:"buses" required:"true" min:"1" max:"64" help:"The buses, each on a thread of its own."`

	// Link fills in these lists. Each entry's ID or Index is its place in its list.

	Buses     []*Plan     `json:"-"`
	Devices   []*Device   `json:"-"`
	Variables []*Variable `json:"-"`
	Methods   []*Method   `json:"-"`

	// What is disabled was checked, and is in none of the lists above. A bus is also disabled if all
	// its devices are, and a device if its bus is.

	DisabledBuses   []*Bus    `json:"-"`
	DisabledDevices []*Device `json:"-"`

	// Warnings are the findings that did not stop the file from loading.
	Warnings Problems `json:"-"`
	// Expanded maps each text setting that has a ${NAME} in it to the form in which the file has it.
	// People are shown that form, since the environment may hold secrets.
	Expanded map[string]string `json:"-"`
}

// A ByteSize is an amount of memory or disk, written as 512KB, 256MB or 2GB, in powers of 1024.
type ByteSize int64

// UnmarshalText reads a number and its unit in any letter case.
func (s *ByteSize) UnmarshalText(text []byte) error {
	number := strings.TrimRight(string(text), " BbKkMmGgTti")
	unit := strings.Replace(strings.ToUpper(strings.TrimSpace(string(text[len(number):]))), "IB", "B", 1)
	shift, known := map[string]int{"B": 0, "KB": 10, "MB": 20, "GB": 30, "TB": 40}[unit]
	amount, err := strconv.ParseFloat(number, 64)
	size := math.Ldexp(amount, shift)
	if err != nil || !known || !(size >= 0 && size < maxExact) {
		return fmt.Errorf("%q is not a size; write it with its unit, as 512KB, 256MB or 1.5GB", text)
	}
	*s = ByteSize(size)
	return nil
}

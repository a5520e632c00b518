package mapping

import (
	"maps"
	"slices"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
	"github.com/fieldbridge/fieldbridge/transports/canbus"
	"github.com/fieldbridge/fieldbridge/transports/cndep"
	"github.com/fieldbridge/fieldbridge/transports/computed"
	"github.com/fieldbridge/fieldbridge/transports/modbus"
	"github.com/fieldbridge/fieldbridge/transports/opcua"
	"github.com/fieldbridge/fieldbridge/transports/parsecs"
	"github.com/fieldbridge/fieldbridge/transports/serialfsm"
	"github.com/fieldbridge/fieldbridge/transports/text"
)

// Types holds a program's own types of bus, by the name that the key "type" gives them. Each
// value points to the empty settings of a bus, as core.Transport describes. Its methods are
// Load and Schema with these types added. A built-in type of the same name is replaced.
type Types map[string]core.Transport

// union lists every type of bus. A transport that is built in needs one line here.
func (own Types) union(dbc canbus.Loader) settings.Union {
	all := map[string]core.Transport{
		"can":       canbus.Transport(dbc),
		"parsecs":   parsecs.Transport(),
		"cndep":     cndep.Transport(),
		"computed":  computed.Transport(),
		"modbus":    modbus.Transport(),
		"opcua":     opcua.Transport(),
		"serialfsm": serialfsm.Transport(),
		"text":      text.Transport(),
	}
	maps.Copy(all, own)
	return settings.OneOf(all)
}

// Load reads and checks the configuration at path, and opens no device. The error is a
// *core.FileError that lists every mistake.
//
// Every file comes through readFile, which is given path as it is and other files by their
// absolute names. If readFile is nil, Load reads from the disk, and also runs Config.CheckFiles.
func Load(path string, readFile func(name string) ([]byte, error)) (*core.Config, error) {
	return Types(nil).Load(path, readFile)
}

// Load is like the function Load, and also knows these types. It is a gateway.Loader.
func (own Types) Load(path string, readFile func(name string) ([]byte, error)) (*core.Config, error) {
	fromDisk := readFile == nil
	if fromDisk {
		readFile = userfile.Read
	}
	readFile = userfile.LimitTotal(readFile)
	config, loaded := &core.Config{}, dbcFiles{}
	defer clear(loaded) // the buses keep their loader, and need no more of it
	report := settings.Read(path, readFile, config, own.union(loaded.loader(readFile)))
	if !report.Filled {
		return nil, report.Problems.Err()
	}
	if config.Broker == nil && len(config.Uplinks) == 0 {
		config.Broker = &core.Broker{}
		report.Defaults(config.Broker)
	}
	for _, bus := range config.Transports {
		if can, ok := bus.(readsFiles); ok {
			can.ReadFilesWith(readFile)
		}
	}
	var later core.Problems
	if withinDBCLimits(config.Transports, &later) {
		config.Link(&later)
	}
	if fromDisk {
		config.CheckFiles(&later)
	}
	if report.Problems.Err() != nil {
		excuseFollowers(config, report)
	}
	report.Add(later)
	if err := report.Problems.Err(); err != nil {
		return nil, err
	}
	config.Warnings, config.Expanded = report.Problems, report.Expanded
	return config, nil
}

// readsFiles is a bus that reads files while it is planned, as a CAN bus does its EDS files.
type readsFiles interface {
	ReadFilesWith(readFile func(name string) ([]byte, error))
}

// excuseFollowers keeps a mistake in a followed variable, or in the device or bus
// around it, from being reported again for each of its followers.
func excuseFollowers(config *core.Config, report *settings.Report) {
	lostDevice := slices.Contains(report.Unusable(config.At), "buses")
	for _, bus := range config.Buses {
		lostDevice = lostDevice || slices.Contains(report.Unusable(bus.Bus.At), "devices")
	}
	damaged := map[string]bool{} // by device and by path
	for _, d := range config.Devices {
		lostDevice = lostDevice || d.Name == ""
		damaged[d.Name] = len(d.AllVariables) == 0 || slices.Contains(report.Unusable(d.At), "variables")
		for _, v := range d.AllVariables {
			damaged[d.Name] = damaged[d.Name] || v.Name == ""
			damaged[v.Path] = len(report.Unusable(v.At)) > 0
		}
	}
	for _, v := range config.Variables {
		device, _, _ := strings.Cut(v.Follows, "/")
		deviceDamaged, known := damaged[device]
		if v.Follows != "" && v.Source == nil && (deviceDamaged || damaged[v.Follows] || !known && lostDevice) {
			report.MarkUnusable(v.At, "follows")
		}
	}
}

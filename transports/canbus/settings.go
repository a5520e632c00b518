// Package canbus is the CAN transport.
package canbus

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A Loader reads the DBC file at path, which the configuration names at the given
// place, and reports what is wrong with it. The messages that it returns compile,
// and their names and their signals' pass core.CheckName. Nobody changes them.
type Loader func(path string, at core.Origin, problems *core.Problems) []cansignal.Message

// Transport returns the empty settings of a CAN bus, whose devices get their DBC files from load.
func Transport(load Loader) core.Transport { return &settings{load: load} }

type settings struct {
	core.Bus
	load Loader
}

// Plan implements core.Transport.
func (s *settings) Plan(*core.Problems) *core.Plan { return &core.Plan{Bus: &s.Bus} }

// Package timingreport presents timing proofs: as a table for people, as JSON for
// programs and as a picture.
package timingreport

import (
	"fmt"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/core/timing/timeline"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// A Report holds the proofs of a gateway's buses, or of one network that was only described.
type Report struct {
	Name     string
	Warnings []string
	Buses    []Bus
	// Disabled names what was checked, but has no proof because it does not run.
	Disabled api.Disabled
	// Only, unless it is empty, names the buses and channels to show. The verdict still covers all.
	Only []string
}

// A Bus is the proofs of one bus's channels.
type Bus struct {
	Name, Type string
	// Hard makes a void proof count as a failed one.
	Hard bool
	// Source says that the bus is a core.Source, which has no proof.
	Source bool
	Proofs []timing.Proof
}

// Of proves every bus of a configuration.
func Of(config *core.Config) *Report {
	r := &Report{Name: config.Name}
	for _, warning := range config.Warnings {
		r.Warnings = append(r.Warnings, warning.String())
	}
	for _, plan := range config.Buses {
		bus := Bus{Name: plan.Bus.Name, Type: plan.Bus.Type, Hard: plan.Bus.Hard, Source: plan.OpenSource != nil}
		if plan.Prove != nil {
			bus.Proofs = plan.Prove()
		}
		r.Buses = append(r.Buses, bus)
	}
	for _, bus := range config.DisabledBuses {
		r.Disabled.DisabledBuses = append(r.Disabled.DisabledBuses, bus.Name)
	}
	for _, d := range config.DisabledDevices {
		r.Disabled.DisabledDevices = append(r.Disabled.DisabledDevices, d.Name)
	}
	return r
}

func (b Bus) verdictOn(p *timing.Proof) api.Verdict {
	return api.VerdictOn(p.Holds(), p.Feasible, b.Hard)
}

func (b Bus) verdict() api.Verdict {
	if b.Source {
		return api.VerdictVoid
	}
	worst := api.VerdictYes
	for i := range b.Proofs {
		worst = max(worst, b.verdictOn(&b.Proofs[i]))
	}
	return worst
}

// Verdict returns the worst verdict of all real-time channels. A source promises no deadline,
// and so cannot miss one.
func (r *Report) Verdict() api.Verdict {
	worst := api.VerdictYes
	for _, b := range r.Buses {
		if !b.Source {
			worst = max(worst, b.verdict())
		}
	}
	return worst
}

// A channel is a proof with its bus.
type channel struct {
	bus Bus
	*timing.Proof
}

func (r *Report) shows(b Bus, p *timing.Proof) bool {
	return len(r.Only) == 0 || slices.Contains(r.Only, b.Name) || slices.Contains(r.Only, p.Channel)
}

func (r *Report) shown() []channel {
	var channels []channel
	for _, b := range r.Buses {
		for i := range b.Proofs {
			if r.shows(b, &b.Proofs[i]) {
				channels = append(channels, channel{b, &b.Proofs[i]})
			}
		}
	}
	return channels
}

// Has says whether a bus or a channel has the name.
func (r *Report) Has(name string) bool {
	return slices.ContainsFunc(r.Buses, func(b Bus) bool {
		return b.Name == name || slices.ContainsFunc(b.Proofs, func(p timing.Proof) bool { return p.Channel == name })
	})
}

func (c channel) path() string {
	if c.Channel == "" || c.Channel == c.bus.Name {
		return c.bus.Name
	}
	return c.bus.Name + "/" + c.Channel
}

func (c channel) title() string { return fmt.Sprintf("%s (%s)", c.path(), c.bus.Type) }

func (c channel) summary() string {
	var finding string
	switch {
	case c.Holds():
		finding = "yes, every deadline is met"
	case !c.Feasible:
		finding = "NO, updates or commands can be late"
	case c.bus.Hard:
		finding = "NO, not proved, and hard: true demands a proof"
	default:
		finding = "not proved, so its times are not guaranteed"
	}
	if len(c.Void) > 0 && c.Utilisation == 0 {
		return finding // the load is unknown, not zero
	}
	return fmt.Sprintf("%s; utilisation %.1f%%", finding, 100*c.Utilisation)
}

// maxDrawn is the most channels whose timelines are given, in any form.
const maxDrawn = 64

const drawOthers = "Name a bus or a device with --only to draw it."

func timelinesLeftOut(all int) string {
	return fmt.Sprintf("%d timelines are left out. %s", all-maxDrawn, drawOthers)
}

// SVG draws the schedule of each channel.
func (r *Report) SVG() []byte {
	var charts []timeline.Chart
	channels := r.shown()
	for _, c := range channels[:min(len(channels), maxDrawn)] {
		chart := timeline.Chart{
			Title: c.title(), Notes: slices.Concat([]string{c.summary()}, c.Void, c.Advice),
			Warning: c.bus.verdictOn(c.Proof) == api.VerdictNo, Timeline: c.Timeline,
		}
		if c.Timeline == nil {
			chart.Notes[0] += "; no static schedule to draw"
		}
		charts = append(charts, chart)
	}
	if left := len(channels) - maxDrawn; left > 0 {
		charts = append(charts, timeline.Chart{Title: fmt.Sprintf("%d more channels", left), Notes: []string{drawOthers}})
	}
	return timeline.SVG(charts...)
}

package modbus

import (
	"context"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/arbiter"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
	"github.com/fieldbridge/fieldbridge/transports/internal/counters"
	"github.com/fieldbridge/fieldbridge/transports/internal/endpoint"
	"github.com/fieldbridge/fieldbridge/transports/internal/poller"
	"github.com/fieldbridge/fieldbridge/transports/internal/tty"
)

const defaultPort = 502

// A linePlan is the units that share one port or connection, prepared for the bus thread and the simulator.
type linePlan struct {
	route
	framing        framing
	format         tty.Format
	echoConfigured bool
	connectDelay   time.Duration
	margin         time.Duration // that the arbiter adds to each transaction

	units    []*unitPlan
	schedule *arbiter.Schedule
}

// A route says where a line leads: to a tty, or else to a network address.
type route struct {
	port     string
	endpoint endpoint.Endpoint
	udp      bool
}

func (r route) String() string {
	if r.port != "" {
		return r.port
	}
	return r.endpoint.String()
}

// A unitPlan is one device's settings, with the requests that follow from them.
type unitPlan struct {
	*deviceSettings
	line            *linePlan
	usable          []*variable // the variables without mistakes
	spans           []*span
	blocks          []block
	timeout         time.Duration // the setting, or its default
	othersTolerance tolerance     // of the other units on the line
	metrics         metrics
}

// metrics are one unit's counters.
type metrics struct {
	poller.Counters
	slow, exceptions, busy, foreign, refused *core.Metric
}

func newMetrics(plan *core.Plan, d *core.Device) metrics {
	sheet := counters.Sheet{Plan: plan, Device: d}
	return metrics{
		Counters:   poller.NewCounters(sheet),
		slow:       sheet.Own("slow_responses", "Answers that took longer than response_time."),
		exceptions: sheet.Own("exceptions", "Modbus exceptions received."),
		busy:       sheet.Own("busy_answers", "Exceptions that said that the device is busy."),
		foreign:    sheet.Own("foreign_frames", "Valid frames that answered no request of the gateway's."),
		refused: plan.Measure(core.Metric{
			Name: "refused_variables", Help: "Variables whose address the device refuses.", Device: d, Gauge: true,
		}),
	}
}

// Plan implements core.Transport.
func (b *busSettings) Plan(problems *core.Problems) *core.Plan {
	plan := &core.Plan{Bus: &b.Bus}
	var lines []*linePlan
	byRoute := map[route]*linePlan{}
	for _, d := range b.Devices {
		r := d.route(problems)
		if byRoute[r] == nil || r == (route{}) {
			byRoute[r] = &linePlan{route: r, framing: d.framing(), format: d.Format, margin: b.Margin}
			lines = append(lines, byRoute[r])
		}
		byRoute[r].add(planUnit(plan, d, problems), problems)
	}
	for _, line := range lines {
		line.makeSchedule(plan, b.Settings)
	}
	b.lines = lines
	plan.Open = func(host core.Host) core.Driver { return open(lines, host) }
	plan.Simulate = func(ctx context.Context, plant core.Plant, ready func()) error {
		return simulate(ctx, lines, plant, ready)
	}
	poller.Complete(plan, lines)
	return plan
}

// ExclusiveLines yields the RTU lines, on which one master would take the replies to another for its own.
func (b *busSettings) ExclusiveLines(yield func(name string, at core.Origin) bool) {
	for _, line := range b.lines {
		if line.framing != rtuFraming || line.route == (route{}) {
			continue
		}
		name, key := "the RTU line at "+line.String(), "address"
		if line.port != "" {
			key = "port"
		}
		if !yield(name, line.units[0].At.Key(key)) {
			return
		}
	}
}

func (d *deviceSettings) framing() framing {
	if d.Port != "" || d.Framing == "rtu" {
		return rtuFraming
	}
	return tcpFraming
}

// route checks the settings that say how the device is reached. It returns zero if they lead nowhere.
func (d *deviceSettings) route(problems *core.Problems) route {
	refuse := poller.Rules{Problems: problems, At: d.At, Name: d.Name}.Refuse
	rtu := d.framing() == rtuFraming
	_, hasBaud := d.At.Keys["baud"]
	d.Serial = rtu || hasBaud
	refuse(d.Port != "" && d.Address != "", "port", "give port for a serial line or address for a network, not both")
	refuse(d.Port != "" && d.UDP, "udp", "udp needs an address")
	refuse(d.Port != "" && d.Framing == "tcp", "framing", "a serial line has framing rtu")
	refuse(d.Port == "" && d.RS485 != nil, "rs485", "rs485 needs a port")
	refuse(d.DataBits != 8 && d.DataBits != 0, "data_bits", "Modbus RTU needs 8 data bits")
	refuse(rtu && d.UnitID == 0, "unit_id", "on a serial line, unit 0 is a broadcast, which no device answers")
	refuse(rtu && d.AnyUnit, "any_unit", "any_unit needs Modbus TCP, because only its unit ties an RTU reply to a request")
	if rtu && d.UnitID > modbuswire.MaxSerialUnit {
		problems.Warnf(d.At.Key("unit_id"), "%s: on a serial line, the units above %d are reserved",
			d.Name, modbuswire.MaxSerialUnit)
	}
	if d.Port != "" {
		return route{port: filepath.Clean(d.Port)}
	}
	if d.Address == "" {
		refuse(true, "address", "give it an address, as 192.0.2.20:502, or a port, as /dev/ttyUSB0")
		return route{}
	}
	e, err := endpoint.Parse(d.Address, defaultPort)
	if err != nil {
		refuse(true, "address", fmt.Sprintf("address %q: %v", d.Address, err))
		return route{}
	}
	e.Host = strings.ToLower(e.Host)
	return route{endpoint: e, udp: d.UDP}
}

// add puts a unit on the line, whose settings it must share.
func (l *linePlan) add(u *unitPlan, problems *core.Problems) {
	if len(l.units) > 0 {
		first := l.units[0]
		for _, setting := range []struct {
			key  string
			same bool
		}{
			{"framing", u.framing() == l.framing},
			{"baud", u.Baud == first.Baud},
			{"parity", u.Parity == first.Parity},
			{"stop_bits", u.StopBits == first.StopBits},
			{"rs485", reflect.DeepEqual(u.RS485, first.RS485)},
		} {
			if !setting.same && (l.framing == rtuFraming || setting.key == "framing") {
				problems.Errorf(u.At.Key(setting.key), "%s shares its line with %s, so both need the same %s",
					u.Name, first.Name, setting.key)
			}
		}
	}
	for _, other := range l.units {
		if other.UnitID == u.UnitID && l.framing == rtuFraming { // a late reply could not be told from the other's
			problems.Errorf(u.At.Key("unit_id"), "%s has the unit_id of %s, %d, on the same line; "+
				"give each unit its own number, or put all of a unit's variables in one device", u.Name, other.Name, u.UnitID)
			break
		}
	}
	u.line, l.units = l, append(l.units, u)
	l.echoConfigured, l.connectDelay = l.echoConfigured || u.Echo, max(l.connectDelay, u.ConnectDelay)
}

func planUnit(plan *core.Plan, d *deviceSettings, problems *core.Problems) *unitPlan {
	u := &unitPlan{deviceSettings: d}
	var all []*core.Variable
	byName := map[string]*variable{}
	for _, v := range d.Variables {
		v.prepare(d, problems)
		all = append(all, &v.Variable)
		byName[v.Name] = v
		if v.field.table != 0 {
			u.usable = append(u.usable, v)
		}
	}
	for _, v := range u.usable {
		if v.ScaleFrom != "" {
			v.linkExponent(byName, d, problems)
		}
	}
	plan.Add(&d.Device, all, nil)
	u.makeSpans(problems)
	for _, v := range u.usable {
		if u.spans[v.span].period == 0 && !v.Writable {
			problems.Warnf(v.At, "%s has no period, so only a refresh reads it", v.Path)
		}
	}
	u.blocks = u.join(d.MaxGap)
	u.metrics = newMetrics(plan, &d.Device)
	return u
}

// variableOf returns the settings of a command's variable. Commands are too rare to deserve a map's memory.
func (u *unitPlan) variableOf(v *core.Variable) *variable {
	return u.Variables[slices.Index(u.AllVariables, v)]
}

// Devices implements poller.ChannelPlan.
func (l *linePlan) Devices() []*core.Device {
	devices := make([]*core.Device, len(l.units))
	for i, u := range l.units {
		devices[i] = &u.Device
	}
	return devices
}

// makeSchedule lists the polls unit by unit, and each unit's in the order of its blocks.
func (l *linePlan) makeSchedule(plan *core.Plan, settings arbiter.Settings) {
	channel := arbiter.Channel{Device: &l.units[0].Device, Settings: settings}
	for _, u := range l.units {
		for _, b := range u.blocks {
			poll := arbiter.Poll{Period: b.period, Cost: u.cost(b.read())}
			for _, v := range u.variablesOf(b) {
				poll.Variables = append(poll.Variables, &v.Variable)
			}
			channel.Polls = append(channel.Polls, poll)
		}
		channel.CommandCost = max(channel.CommandCost, u.freeTimeNeeded())
	}
	l.schedule = arbiter.NewSchedule(plan, channel)
	l.setTimeouts(channel)
}

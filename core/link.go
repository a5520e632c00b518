package core

import (
	"math"
	"slices"
	"strconv"
	"strings"
)

// Link plans every bus, numbers the devices, variables and methods, and checks
// the rules that span settings. Package mapping calls it, once.
func (c *Config) Link(problems *Problems) {
	c.checkRoot(problems)
	c.checkUplinks(problems)
	if c.Console != nil {
		c.Console.check(problems)
	}
	buses, devices := nameSet{}, nameSet{}
	var total totals
	transports := c.Transports
	c.Transports = nil
	for _, transport := range transports {
		plan, disabled := planEnabled(transport, problems)
		buses.claim("bus", plan.Bus.Name, plan.Bus.At, problems)
		plan.checkSource(problems)
		all := slices.Concat(plan.Devices, disabled)
		if !total.addTexts(all, problems) {
			return
		}
		for _, d := range all {
			devices.claim("device", d.Name, d.At, problems)
			c.linkDevice(d, problems)
		}
		if plan.disabled() {
			c.DisabledBuses = append(c.DisabledBuses, plan.Bus)
			continue
		}
		plan.Index, plan.StateDir = len(c.Buses), c.StateDir
		c.Transports, c.Buses = append(c.Transports, transport), append(c.Buses, plan)
		if !total.add(plan, problems) {
			return // planning the other buses could exhaust the memory
		}
	}
	c.checkSharedLines(problems)
	c.linkFollowers(problems)
	c.linkInputs(problems)
	c.checkTopics(problems)
	if c.ModbusServer != nil {
		c.ModbusServer.check(slices.Concat(c.Devices, c.DisabledDevices), problems)
	}
	for _, u := range c.Uplinks {
		c.checkSelection(u, problems)
	}
	if c.Console != nil {
		c.checkPatterns(c.Console.At, "trend_variables", c.Console.TrendVariables, problems)
	}
	c.checkLabels(problems)
	c.warnOfUnusedSettings(problems)
}

// A lineOwner is a Transport with lines, such as Modbus RTU lines, that no other bus may use.
type lineOwner interface {
	// ExclusiveLines yields the name of each such line, with where it is set.
	ExclusiveLines(yield func(name string, at Origin) bool)
}

func (c *Config) checkSharedLines(problems *Problems) {
	owners := map[string]Origin{}
	for _, transport := range c.Transports {
		owner, ok := transport.(lineOwner)
		if !ok {
			continue
		}
		for name, at := range owner.ExclusiveLines {
			if first, taken := owners[name]; taken {
				problems.Errorf(at, "%s is also used by another bus, at %s; put all devices of a line on one bus",
					name, first)
			}
			owners[name] = at
		}
	}
}

func (c *Config) checkRoot(problems *Problems) {
	if len(c.Root) > maxRoot {
		problems.Errorf(c.At.Key("root"), "root has at most %d bytes", maxRoot)
		return
	}
	for level := range strings.SplitSeq(c.Root, "/") {
		if err := CheckName(level); err != nil {
			problems.Errorf(c.At.Key("root"), "root is names joined by /: %v", err)
		}
	}
}

// A nameSet remembers where each name was first used.
type nameSet map[string]Origin

func (s nameSet) claim(what, name string, at Origin, problems *Problems) {
	if first, taken := s[name]; taken && name != "" {
		problems.Errorf(at.Key("name"), "the %s name %q is already used at %s", what, name, first)
		return
	}
	s[name] = at
}

func (c *Config) linkDevice(d *Device, problems *Problems) {
	d.check(problems)
	if d.Disabled() {
		c.DisabledDevices = append(c.DisabledDevices, d)
		return
	}
	d.ID = len(c.Devices)
	c.Devices = append(c.Devices, d)
	for _, v := range d.AllVariables {
		v.ID = len(c.Variables)
		c.Variables = append(c.Variables, v)
	}
	for _, m := range d.AllMethods {
		m.ID = len(c.Methods)
		c.Methods = append(c.Methods, m)
	}
}

func (d *Device) check(problems *Problems) {
	// Variables and methods share the result topics, and so their names must differ.
	names := make(nameSet, len(d.AllVariables)+len(d.AllMethods))
	for _, v := range d.AllVariables {
		names.claim("variable", v.Name, v.At, problems)
		v.check(problems)
	}
	for _, m := range d.AllMethods {
		names.claim("method", m.Name, m.At, problems)
		if (m.Argument == Any || m.Returns == Any) && m.Codec == nil {
			problems.Errorf(m.At, "type any is not available on a %s bus", d.Plan.Bus.Type)
		}
	}
}

var unitTooLong = "unit has at most " + strconv.Itoa(MaxName) + " bytes"

func (v *Variable) check(problems *Problems) {
	if v.Type == 0 {
		return // already reported, and every other rule depends on it
	}
	for _, rule := range [...]struct {
		broken     bool
		key, cause string
	}{
		{v.Type == Any && v.Codec == nil, "type", "type any is not available on this type of bus"},
		{v.Type.Size() != 0 && v.Size != 0, "size", "size applies only to the types string, bytes and any"},
		{!v.Type.Numeric() && v.factor() != 1, "scale", "scale applies only to numbers"},
		{!v.Type.Numeric() && v.Offset != 0, "offset", "offset applies only to numbers"},
		{!v.Type.Numeric() && (v.Deadband != nil || v.DeadbandPercent != nil), "deadband",
			"deadband applies only to numbers"},
		{!v.Type.Numeric() && (v.Min != nil || v.Max != nil), "min", "min and max apply only to numbers"},
		{v.Alarm != "" && v.Type != Bool, "alarm", "alarm applies only to the type bool"},
		{v.Alarm != "" && v.WriteOnly, "alarm", "alarm applies only to a variable that is read"},
		{v.Min != nil && v.Max != nil && *v.Min > *v.Max, "min", "min is greater than max"},
		{v.StaleAfter < v.Period, "stale_after",
			"stale_after is shorter than period, so the value would keep turning stale"},
		{v.Follows != "" && !v.Writable, "follows", "follows writes to the device, so it needs writable: true"},
		{v.Fallback != nil && v.Follows == "", "fallback", "fallback applies only with follows"},
		{v.WriteInterval != 0 && v.Follows == "", "write_interval", "write_interval applies only with follows"},
		{v.WriteRepeat != 0 && v.Follows == "", "write_repeat", "write_repeat applies only with follows"},
		{v.WriteRepeat != 0 && v.WriteRepeat < v.WriteInterval, "write_repeat",
			"write_repeat is shorter than write_interval"},
		{len(v.Unit) > MaxName, "unit", unitTooLong},
		{v.Range == nil && !finite(v.Scale+v.Offset), "scale", "scale and offset must be finite"},
	} {
		if rule.broken {
			problems.Errorf(v.At.Key(rule.key), "%s: %s", v.Path, rule.cause)
		}
	}
	if cause := v.rangeMistake(); cause != "" {
		problems.Errorf(v.At.Key("range"), "%s: %s", v.Path, cause)
	}
	if cause := v.validMistake(); cause != "" {
		problems.Errorf(v.At.Key("valid"), "%s: %s", v.Path, cause)
	}
	v.linkInvalid(problems)
	v.linkTexts(problems)
}

func finite(f float64) bool { return !math.IsNaN(f) && !math.IsInf(f, 0) }

// rangeMistake says what is wrong with the range setting, or returns "".
func (v *Variable) rangeMistake() string {
	switch r := v.Range; {
	case r == nil:
		return ""
	case !v.Type.Numeric():
		return "range applies only to numbers"
	case v.At.has("scale", "offset"):
		return "range takes the place of scale and offset, so give only range, or only those"
	case len(r.Raw) != 2 || len(r.Value) != 2:
		return "range needs two numbers in raw and two in value, as {raw: [0, 27648], value: [0, 100]}"
	case r.Raw[0] == r.Raw[1]:
		return "range needs two different numbers in raw"
	case r.Value[0] == r.Value[1]:
		return "range needs two different numbers in value"
	case v.Scale == 0 || !finite(v.Scale+v.Offset):
		return "range gives a scale that is too large or too small to compute with"
	default:
		return ""
	}
}

package gateway

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// maxListedChanges is how many changes a reload describes. It counts the rest.
const maxListedChanges = 100

// A changes holds the differences between the configuration in force and a new one.
// Comments, line numbers and the order of keys are no differences.
type changes struct {
	// lines describe the changes for the user. They never show a secret.
	lines    []string
	unlisted int
	// restarts has the names of the buses that cannot go on running: those that were changed or removed.
	restarts map[string]bool
	// uplinkRestarts is set by a change outside the buses.
	uplinkRestarts bool
	// disabledBefore and disabledAfter have the places of each configuration's disabled buses and devices.
	disabledBefore, disabledAfter map[string]bool
	// expandedBefore and expandedAfter are each configuration's core.Config.Expanded.
	expandedBefore, expandedAfter map[string]string
}

func disabledPlaces(config *core.Config) map[string]bool {
	places := map[string]bool{}
	for _, bus := range config.DisabledBuses {
		places["bus "+bus.Name] = true
	}
	for _, d := range config.DisabledDevices {
		places[place{item: "bus " + d.Plan.Bus.Name, key: "devices"}.element(d.Name).item] = true
	}
	return places
}

// appeared says why an item runs that did not run before.
func (c *changes) appeared(at place) string {
	if c.disabledBefore[at.item] {
		return "enabled"
	}
	return "added"
}

// vanished says why an item no longer runs.
func (c *changes) vanished(at place) string {
	if c.disabledAfter[at.item] {
		return "disabled"
	}
	return "removed"
}

func (c *changes) add(format string, args ...any) {
	if len(c.lines) < maxListedChanges {
		c.lines = append(c.lines, fmt.Sprintf(format, args...))
	} else {
		c.unlisted++
	}
}

// describe returns the lines, and says how many more changes there are.
func (c *changes) describe() []string {
	if c.unlisted > 0 {
		return append(slices.Clone(c.lines), fmt.Sprintf("and %d more changes", c.unlisted))
	}
	return c.lines
}

// compare walks the settings of both configurations, so it knows those of every transport.
func compare(before, after *core.Config) *changes {
	c := &changes{
		restarts: map[string]bool{}, disabledBefore: disabledPlaces(before), disabledAfter: disabledPlaces(after),
		expandedBefore: before.Expanded, expandedAfter: after.Expanded,
	}
	outside := comparison{changes: c}
	outside.structs(reflect.ValueOf(*withoutBuses(before)), reflect.ValueOf(*withoutBuses(after)), place{})
	c.uplinkRestarts = outside.needsRestart

	for i, old := range before.Buses {
		name := old.Bus.Name
		bus, at := comparison{changes: c}, place{item: "bus " + name}
		if plan := planNamed(after, name); plan == nil {
			bus.note(at, c.vanished(at))
		} else {
			bus.values(reflect.ValueOf(before.Transports[i]), reflect.ValueOf(after.Transports[plan.Index]), at)
			if !bus.needsRestart && (bus.derivedDiffers || !sameLayout(old, plan)) {
				bus.note(at, "a file that it names has changed")
			}
			if !bus.needsRestart && !slices.EqualFunc(old.Inputs(), plan.Inputs(), sameInput) {
				bus.note(at, "the type of an input has changed")
			}
			if !bus.needsRestart && len(plan.Inputs()) > 0 && before.StateDir != after.StateDir {
				bus.note(at, "the folder for its latches has moved")
			}
		}
		if bus.needsRestart {
			c.restarts[name] = true
		}
	}
	for _, plan := range after.Buses {
		if planNamed(before, plan.Bus.Name) == nil {
			at := place{item: "bus " + plan.Bus.Name}
			c.add("%s: %s", at, c.appeared(at))
		}
	}
	sameName := func(a, b *core.Plan) bool { return a.Bus.Name == b.Bus.Name }
	if len(c.lines) == 0 && !slices.EqualFunc(before.Buses, after.Buses, sameName) {
		c.add("buses: the order has changed")
	}
	if len(c.lines) == 0 && !maps.Equal(c.disabledBefore, c.disabledAfter) {
		c.add("the list of disabled buses and devices has changed")
	}
	return c
}

// sameLayout reports whether two plans can share one bus's memory.
func sameLayout(a, b *core.Plan) bool {
	sameVariable := func(v, w *core.Variable) bool {
		return v.Path == w.Path && v.Type == w.Type && v.Size == w.Size && v.WriteOnly == w.WriteOnly &&
			v.Scale == w.Scale && v.Offset == w.Offset && v.StaleAfter == w.StaleAfter && v.Follows == w.Follows
	}
	return len(a.Metrics) == len(b.Metrics) && slices.EqualFunc(a.Devices, b.Devices, func(d, e *core.Device) bool {
		return len(d.AllMethods) == len(e.AllMethods) && slices.EqualFunc(d.AllVariables, e.AllVariables, sameVariable)
	})
}

// sameInput reports whether an expression that was compiled for one variable can read the other.
func sameInput(v, w *core.Variable) bool {
	return v.Path == w.Path && (v.Type == w.Type || v.Type.Numeric() && w.Type.Numeric())
}

// A place says where a setting stands, as in "bus climate, device room, variable count: set.command".
type place struct {
	item, key string
	secret    bool
	// live marks a setting that a running bus or uplink can take: a label, a unit, an alarm's severity,
	// a publishing rule, or a register of the Modbus server.
	live bool
}

func (p place) String() string {
	if p.item == "" || p.key == "" {
		return p.item + p.key
	}
	return p.item + ": " + p.key
}

// field returns the place of a struct's field.
func (p place) field(of reflect.Type, f reflect.StructField) place {
	key := f.Tag.Get("key")
	p.secret = p.secret || f.Tag.Get("is") == "secret"
	// In a program's own transport, a key such as "unit" may mean anything.
	ours := strings.HasPrefix(of.PkgPath(), path.Dir(reflect.TypeFor[core.Bus]().PkgPath())+"/")
	isText := (key == "label" || key == "unit" || key == "alarm") && f.Type.Kind() == reflect.String
	p.live = of == reflect.TypeFor[core.Publishing]() || ours && isText
	if of == reflect.TypeFor[core.ModbusRegister]() || f.Type == reflect.TypeFor[[]*core.ModbusRegister]() {
		p.live = true
	}
	if f.Tag.Get("is") == "percent" {
		key += " in %"
	}
	if key != "" {
		p.key = strings.TrimPrefix(p.key+"."+key, ".")
	}
	return p
}

// element returns the place of the list's item that has a name.
func (p place) element(name string) place {
	item := strings.TrimSuffix(p.key, "s") + " " + userfile.Excerpt(name)
	return place{item: strings.TrimPrefix(p.item+", "+item, ", "), live: p.live}
}

// A comparison compares the settings of one bus, or those outside the buses.
type comparison struct {
	changes      *changes
	needsRestart bool
	// derivedDiffers is set by a field that is no setting, such as the digest of a DBC file.
	derivedDiffers bool
}

func (c *comparison) note(at place, what string) {
	c.changes.add("%s: %s", at, what)
	c.needsRestart = c.needsRestart || !at.live
}

func (c *comparison) values(a, b reflect.Value, at place) {
	a, b = dereference(a), dereference(b)
	switch {
	case !a.IsValid() && !b.IsValid():
	case !a.IsValid() || !b.IsValid() || a.Type() != b.Type():
		c.differ(a, b, at)
	case isGroup(a.Type()):
		c.structs(a, b, at)
	case a.Kind() == reflect.Slice && isGroup(elementType(a.Type())):
		c.lists(a, b, at)
	case !reflect.DeepEqual(a.Interface(), b.Interface()):
		c.differ(a, b, at)
	}
}

func (c *comparison) differ(a, b reflect.Value, at place) {
	before, beforeShown := show(a, at, c.changes.expandedBefore)
	after, afterShown := show(b, at, c.changes.expandedAfter)
	if at.secret || !beforeShown || !afterShown {
		c.note(at, "changed")
	} else {
		c.note(at, before+" → "+after)
	}
}

// structs compares every field that JSON would, which leaves out places in files and what Config.Link derives.
func (c *comparison) structs(a, b reflect.Value, at place) {
	for i := range a.NumField() {
		f := a.Type().Field(i)
		switch {
		case f.Tag.Get("json") == "-" || f.Type == reflect.TypeFor[core.Origin]():
		case f.Anonymous && f.Type.Kind() == reflect.Struct:
			c.structs(a.Field(i), b.Field(i), at)
		case !f.IsExported():
		case f.Tag.Get("key") != "":
			c.values(a.Field(i), b.Field(i), at.field(a.Type(), f))
		case !reflect.DeepEqual(a.Field(i).Interface(), b.Field(i).Interface()):
			c.derivedDiffers = true
		}
	}
}

// lists matches items by name where they have one, and otherwise by position.
func (c *comparison) lists(a, b reflect.Value, at place) {
	before, after := namesOf(a), namesOf(b)
	positions := make(map[string]int, len(before))
	for i, name := range before {
		positions[name] = i
	}
	reordered, last := false, -1
	for j, name := range after {
		i, found := positions[name]
		if !found {
			c.note(at.element(name), c.changes.appeared(at.element(name)))
			continue
		}
		delete(positions, name)
		reordered, last = reordered || i < last, i
		c.values(a.Index(i), b.Index(j), at.element(name))
	}
	for _, name := range before {
		if _, removed := positions[name]; removed {
			c.note(at.element(name), c.changes.vanished(at.element(name)))
		}
	}
	if reordered {
		c.note(at, "the order has changed")
	}
}

// namesOf returns a different name for each item of a list.
func namesOf(list reflect.Value) []string {
	names, taken := make([]string, list.Len()), map[string]bool{}
	for i := range names {
		if name := dereference(list.Index(i)).FieldByName("Name"); name.Kind() == reflect.String {
			names[i] = name.String()
		}
		if names[i] == "" || taken[names[i]] {
			names[i] += fmt.Sprint("#", i+1)
		}
		taken[names[i]] = true
	}
	return names
}

// dereference follows pointers, and returns the zero Value for nil.
func dereference(v reflect.Value) reflect.Value {
	for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	return v
}

func elementType(list reflect.Type) reflect.Type {
	if list.Elem().Kind() == reflect.Pointer {
		return list.Elem().Elem()
	}
	return list.Elem()
}

// isGroup reports whether a type is a group of settings, and not a single setting.
func isGroup(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for f := range t.Fields() {
		if f.Tag.Get("key") != "" || f.Anonymous && isGroup(f.Type) {
			return true
		}
	}
	return false
}

// show writes a setting for the user, unless it is more than a single value.
func show(v reflect.Value, at place, expanded map[string]string) (text string, ok bool) {
	if at.key == "scale" && v.IsValid() && v.IsZero() {
		return "unset", true // a scale of 0 cannot be given, and stands for the default
	}
	switch v.Kind() {
	case reflect.Invalid:
		return "unset", true
	case reflect.String:
		return `"` + userfile.Excerpt(cmp.Or(expanded[v.String()], v.String())) + `"`, true
	case reflect.Struct, reflect.Slice, reflect.Map:
		return "", false
	default:
		return fmt.Sprint(v.Interface()), true
	}
}

// Package configtext writes the running configuration for people to read, with its secrets hidden.
//
// It works from the loaded settings and their struct tags, and never from the user's files. So it knows
// the keys of every transport, shows what is in force even if a file has been edited since, and cannot
// reveal a secret that stands in a comment. Text that came from the environment is shown as its ${NAME}.
// The result looks like YAML, but is not meant to be loaded.
package configtext

import (
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
)

// Write writes the keys that the user gave. With defaults, it also writes every other key that has a value.
func Write(out io.Writer, config *core.Config, defaults bool) {
	p := printer{out: out, defaults: defaults, expanded: config.Expanded}
	p.block(reflect.ValueOf(config).Elem(), "", "")
	for _, bus := range config.DisabledBuses {
		fmt.Fprintf(out, "# The bus %s is disabled.\n", bus.Name)
	}
	for _, d := range config.DisabledDevices {
		fmt.Fprintf(out, "# The device %s is disabled.\n", d.Name)
	}
}

type printer struct {
	out      io.Writer
	defaults bool
	expanded map[string]string // see core.Config.Expanded
}

// block writes a group with a line for each key. The first line starts with first, and the others with indent.
func (p printer) block(group reflect.Value, first, indent string) {
	for _, s := range settingsOf(group, p.defaults) {
		switch {
		case !s.secret && isGroup(s.value) && len(settingsOf(s.value, p.defaults)) > 0:
			fmt.Fprintf(p.out, "%s%s:\n", first, s.key)
			p.block(s.value, indent+"  ", indent+"  ")
		case !s.secret && isListOfGroups(s.value):
			fmt.Fprintf(p.out, "%s%s:\n", first, s.key)
			p.list(s.value, indent+"  ")
		default:
			fmt.Fprintf(p.out, "%s%s: %s\n", first, s.key, p.text(s))
		}
		first = indent
	}
}

// list gives a variable or another small group one line, and a bus or a device a block.
func (p printer) list(groups reflect.Value, indent string) {
	for i := range groups.Len() {
		group := dereference(groups.Index(i))
		if slices.ContainsFunc(settingsOf(group, p.defaults), func(s setting) bool { return isListOfGroups(s.value) }) {
			p.block(group, indent+"- ", indent+"  ")
		} else {
			fmt.Fprintf(p.out, "%s- %s\n", indent, p.text(setting{value: group}))
		}
	}
}

// DeviceAddress returns the settings by which a device is reached, such as "address: 192.0.2.20:502, unit_id: 1".
func DeviceAddress(config *core.Config, d *core.Device) string {
	keys := []string{"interface", "port", "address", "url", "unit_id", "node_id", "source_address"}
	bus := dereference(reflect.ValueOf(config.Transports[d.Plan.Index]))
	all := slices.Concat(settingsOf(bus, true), settingsOf(embedderOf(bus, d, 0), true))
	return printer{}.inline(slices.DeleteFunc(all, func(s setting) bool { return !slices.Contains(keys, s.key) }))
}

// VariableAddress returns where a variable is on its device, such as "holding: 20, bit: 3". These are the
// keys that belong to its type of bus and not to every variable. For a variable without any, its bus is asked.
func VariableAddress(config *core.Config, v *core.Variable) string {
	plan := v.Device.Plan
	device := embedderOf(dereference(reflect.ValueOf(config.Transports[plan.Index])), v.Device, 0)
	all := settingsOf(embedderOf(device, v, v.ID-v.Device.AllVariables[0].ID), false)
	common := fieldsOf(reflect.TypeFor[core.Variable]())
	own := slices.DeleteFunc(all, func(s setting) bool {
		return slices.ContainsFunc(common, func(f field) bool { return f.key == s.key })
	})
	if len(own) == 0 && plan.Locate != nil {
		return plan.Locate(v)
	}
	return printer{expanded: config.Expanded}.inline(own)
}

// embedderOf searches a group's lists for the transport's struct that embeds a core.Device or a
// core.Variable. It starts at the index likely, and returns the zero Value if there is no such struct.
func embedderOf[T any](group reflect.Value, embedded *T, likely int) reflect.Value {
	for _, s := range settingsOf(group, true) {
		if !isListOfGroups(s.value) {
			continue
		}
		for i, n := 0, s.value.Len(); i < n; i++ {
			item := dereference(s.value.Index((likely + i) % n))
			inner := item.FieldByName(reflect.TypeFor[T]().Name())
			if !inner.CanAddr() {
				break // this is a list of something else
			}
			if found, ok := reflect.TypeAssert[*T](inner.Addr()); ok && found == embedded {
				return item
			}
		}
	}
	return reflect.Value{}
}

// inline writes settings on one line.
func (p printer) inline(settings []setting) string {
	parts := make([]string, len(settings))
	for i, s := range settings {
		parts[i] = s.key + ": " + p.text(s)
	}
	return strings.Join(parts, ", ")
}

package settings

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fieldbridge/fieldbridge/core"
)

// An entry is a key of a group with its value.
type entry struct {
	name       string // the key in lower case
	key, value *yaml.Node
	merged     bool // it came through <<, and gives way to an earlier entry
}

// entries appends a group's own entries, and then those that it merges.
func (d *decoder) entries(node *yaml.Node, list []entry) []entry {
	var merges []*yaml.Node
	for i := 0; i+1 < len(node.Content); i += 2 {
		key, value := node.Content[i], node.Content[i+1]
		for isInline(node) && i+3 < len(node.Content) && cutAtComma(value, node.Content[i+2], node.Content[i+3]) {
			whole := *value
			whole.Value += "," + node.Content[i+2].Value
			value, i = &whole, i+2
		}
		switch {
		case key.Kind != yaml.ScalarNode:
			d.errorf(key, "a key must be plain text")
		case key.Tag != "!!merge":
			list = append(list, entry{name: strings.ToLower(strings.TrimSpace(key.Value)), key: key, value: value})
		case value.Kind == yaml.SequenceNode:
			for _, item := range value.Content {
				merges = append(merges, new(itemParser).expand(item))
			}
		default:
			merges = append(merges, value)
		}
	}
	own := len(list)
	for _, merge := range merges {
		source := merge
		if merge.Kind == yaml.AliasNode {
			source = merge.Alias
		}
		if source.Kind != yaml.MappingNode {
			d.errorf(merge, "<< merges a group of settings, not %s", shape(source))
			continue
		}
		list = d.entries(source, list)
	}
	for i := own; i < len(list); i++ {
		list[i].merged = true
	}
	return list
}

// isInline reports whether a group is written as {…}.
func isInline(node *yaml.Node) bool { return node.Style&yaml.FlowStyle != 0 }

// cutAtComma reports whether YAML took the end of a number for the next key:
// it reads {scale: 0,5} as a scale of 0 and a key 5.
func cutAtComma(value, nextKey, nextValue *yaml.Node) bool {
	const longestNumber = 80 // joining without end would take quadratic time
	return isEmpty(nextValue) && value.Style == 0 && value.Line == nextKey.Line && len(value.Value) < longestNumber &&
		decimalComma().MatchString(value.Value+","+nextKey.Value)
}

// A groupState is what is known of one struct while it is being filled.
type groupState struct {
	*group
	into   reflect.Value
	inline bool // written as {…}
	at     core.Origin
	given  []int32  // the line of each field's key, or 0
	bad    []string // the keys that have no usable value
}

func (d *decoder) group(node *yaml.Node, v reflect.Value, f *field) bool {
	g := groupOf(v.Type())
	state := groupState{group: g, into: v, inline: isInline(node), at: d.origin(node.Line)}
	state.given = make([]int32, len(g.fields))

	var room [16]entry
	entries := room[:0]
	switch {
	case node.Kind == yaml.MappingNode || isEmpty(node):
		entries = d.entries(node, entries)
	case node.Kind == yaml.ScalarNode && readsText(v.Type()):
		d.defaults(v, node.Line)
		return d.scalar(node, v, f)
	case node.Kind == yaml.ScalarNode && g.switchable():
		entries = append(entries, entry{name: "enabled", key: node, value: node})
	default:
		keys := strings.Join(g.keys, ", ")
		return d.errorf(node, "%s takes key: value settings (%s), not %s", f.key, keys, shape(node))
	}

	var unknown []entry
	for _, e := range entries {
		if i, known := g.byKey[e.name]; known {
			d.setField(&state, i, e)
		} else if !strings.HasPrefix(e.name, "x-") {
			unknown = append(unknown, e)
		}
	}
	for _, e := range unknown {
		d.unknownKey(&state, e)
	}
	d.variablesFrom(&state)
	d.finish(&state)
	return true
}

func (d *decoder) setField(state *groupState, i int, e entry) {
	f := state.fields[i]
	if first := state.given[i]; first != 0 {
		if !e.merged {
			d.errorf(e.key, "duplicate key %q: it is already set on line %d", f.key, first)
		}
		return
	}
	state.given[i] = int32(e.key.Line)
	if f.total > 0 {
		d.totals[f.totalOf]++
		if d.totals[f.totalOf] > f.total {
			d.stopAtLimit(e.key, "the file has more than the limit of %d %s", f.total, f.totalOf)
		}
	}
	if f.asPercent != nil && d.isPercentage(e.value, f) {
		f = f.asPercent
	}
	target := state.into.FieldByIndex(f.index)
	if !d.value(e.value, target, f) {
		state.bad = append(state.bad, f.key)
		if target.IsZero() {
			d.setDefault(target, f, e.key.Line)
		}
	}
}

// isPercentage reports whether a node is a single value that ends in %.
func (d *decoder) isPercentage(node *yaml.Node, f *field) bool {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	text, _ := d.expand(node, f)
	return strings.HasSuffix(strings.TrimSpace(plainASCII(text)), "%")
}

// unknownKey reports a key, and reads on as if the likely one had been typed, so
// that the slip neither hides mistakes below it nor causes more.
func (d *decoder) unknownKey(state *groupState, e entry) {
	if d.stopped() {
		return
	}
	near := nearest(e.name, state.keys)
	if end := strings.IndexAny(e.name, ": ="); end > 0 && isEmpty(e.value) {
		near = nearest(e.name[:end], state.keys)
	}
	known, hasAdvice := adviceOn(e.name, keyAdvice, state.keys)
	if hasAdvice {
		near = known.word
	}
	switch {
	case known.text != "":
		d.errorf(e.key, "unknown key %s; %s", describe(e.key), known.text)
		if known.related {
			return
		}
	case isEmpty(e.value) && state.inline && near == "":
		// This may be the tail of a secret, so it is not shown.
		d.errorf(e.key, "an unknown key with no value, at column %d; "+
			"put a space after each colon, and quotes around text that holds a comma", e.key.Column)
		return
	case near == "":
		d.errorf(e.key, "unknown key %s; the keys here are %s", describe(e.key), strings.Join(state.keys, ", "))
		return
	case isEmpty(e.value) && strings.ContainsAny(e.name, ": ="):
		d.errorf(e.key, "%s needs a colon and a space before its value", near)
	default:
		d.errorf(e.key, "unknown key %s; did you mean %q?", describe(e.key), near)
	}
	listed := len(d.Problems)
	d.setField(state, state.byKey[near], entry{key: e.key, value: e.value, merged: true})
	if e.value.Kind == yaml.ScalarNode && !d.stopped() { // the guess may be wrong, and the value then is no mistake
		d.Problems = d.Problems[:listed]
	}
	state.bad = append(state.bad, near)
}

// finish gives the absent keys their defaults, reports those that are required, and sets the group's Origin.
func (d *decoder) finish(state *groupState) {
	for i, f := range state.fields {
		if state.given[i] != 0 {
			continue
		}
		if f.required && !slices.Contains(state.bad, f.key) {
			d.errorf(d.placeOfMissing(state, f.key), "%s is missing%s", f.key, hint(f))
			state.bad = append(state.bad, f.key)
		}
		if f.defaultText != nil || f.typ.Kind() == reflect.Struct {
			d.setDefault(state.into.FieldByIndex(f.index), f, state.at.Line)
		}
	}
	state.at.Keys = d.arena.keyLines(state)
	state.place(state.into, state.at)
	d.MarkUnusable(state.at, state.bad...)
}

// placeOfMissing returns where a group starts, or the empty cell if the group is a row of a tag list.
func (d *decoder) placeOfMissing(state *groupState, key string) *yaml.Node {
	place := &yaml.Node{Line: state.at.Line}
	if d.tagList != nil {
		for _, c := range d.tagList.columns {
			if c.keys[len(c.keys)-1] == key {
				place.Column = c.index + 1
			}
		}
	}
	return place
}

func hint(f *field) string {
	if len(f.oneOf) > 0 {
		return "; use one of " + strings.Join(f.oneOf, ", ")
	}
	if f.help == "" {
		return ""
	}
	return ". " + f.help
}

func (g *group) place(v reflect.Value, at core.Origin) {
	for _, index := range g.origins {
		switch field := v.FieldByIndex(index).Addr().Interface().(type) {
		case *core.Origin:
			*field = at
		case **core.Origin:
			*field = new(at)
		}
	}
}

// Defaults fills the struct that into points to as a group with no keys would.
func (r *Report) Defaults(into any) {
	(&decoder{Report: r}).defaults(reflect.ValueOf(into).Elem(), 0)
}

func (d *decoder) defaults(v reflect.Value, line int) {
	g := groupOf(v.Type())
	for _, f := range g.fields {
		d.setDefault(v.FieldByIndex(f.index), f, line)
	}
	g.place(v, d.origin(line))
}

func (d *decoder) setDefault(v reflect.Value, f *field, line int) {
	if isGroup(v.Type()) {
		d.defaults(v, line)
	}
	if f.defaultText == nil {
		return
	}
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	if v.Kind() == reflect.Slice && !isScalar(v.Type()) {
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		v, f = v.Index(0), f.element()
	}
	if err := d.set(*f.defaultText, v, f); err != nil {
		panic(fmt.Sprintf("settings: the default %q of %s: %v", *f.defaultText, f.key, err))
	}
}

package settings

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/sheet"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// A decoder walks one file. Its methods report whether they gave a usable value.
type decoder struct {
	*Report
	unions []Union
	arena  arena
	items  itemParser

	readFile func(name string) ([]byte, error)
	lists    tagLists
	tagList  *tagList // the list whose rows are being decoded, or nil

	totals    map[string]int // how many groups there were of each kind that a total tag limits
	expanded  int            // the bytes that ${NAME} has brought in
	overLimit bool
}

// stopped reports whether the rest of the file is left unread.
func (d *decoder) stopped() bool { return d.overLimit || d.tooManyMistakes() }

// stopAtLimit reports a limit of the whole file, and ends the decoding. It returns false, as errorf does.
func (d *decoder) stopAtLimit(node *yaml.Node, format string, args ...any) bool {
	d.errorf(node, format, args...)
	d.overLimit = true
	return false
}

// errorf reports a mistake at a node. It returns false, so that a caller can report and fail in one statement.
func (d *decoder) errorf(node *yaml.Node, format string, args ...any) bool {
	if !d.stopped() {
		d.problem(node, false, fmt.Sprintf(format, args...))
	}
	return false
}

func (d *decoder) lineErrorf(line int, format string, args ...any) {
	d.errorf(&yaml.Node{Line: line}, format, args...)
}

func (d *decoder) warnf(node *yaml.Node, format string, args ...any) {
	d.problem(node, true, fmt.Sprintf(format, args...))
}

func (d *decoder) problem(node *yaml.Node, warning bool, cause string) {
	switch at := d.origin(node.Line); {
	case d.tagList == nil:
		d.add(core.Problem{At: at, Cause: cause, Warning: warning})
	case node.Column == 0:
		d.listProblem(at, warning, cause)
	default:
		d.listProblem(at, warning, "column "+sheet.ColumnName(node.Column-1)+": "+cause)
	}
}

// origin returns the place of a line of the configuration, or of a row of the tag list that is being decoded.
func (d *decoder) origin(line int) core.Origin {
	if d.tagList != nil {
		return core.Origin{File: d.tagList.path, Line: line, Columns: d.tagList.letters}
	}
	return core.Origin{File: d.file, Line: line}
}

func (d *decoder) value(node *yaml.Node, v reflect.Value, f *field) bool {
	if d.stopped() {
		return false
	}
	if node.Kind == yaml.AliasNode {
		// A value that does not suit this key is reported where the alias is, not where its anchor is.
		here := *node.Alias
		here.Line = node.Line
		node = &here
	}
	switch t := v.Type(); {
	case t.Kind() == reflect.Pointer:
		return d.pointer(node, v, f)
	case isScalar(t):
		return d.scalar(node, v, f)
	case t.Kind() == reflect.Interface:
		return d.union(node, v, f)
	case t.Kind() == reflect.Slice:
		return d.list(node, v, f)
	case t.Kind() == reflect.Map:
		return d.table(node, v, f)
	default:
		return d.group(node, v, f)
	}
}

func (d *decoder) pointer(node *yaml.Node, v reflect.Value, f *field) bool {
	fresh := d.arena.alloc(v.Type().Elem())
	ok := d.value(node, fresh.Elem(), f)
	if ok {
		v.Set(fresh)
	}
	return ok
}

// union fills an interface with the struct that the group's type names.
func (d *decoder) union(node *yaml.Node, v reflect.Value, f *field) bool {
	if node.Kind != yaml.MappingNode {
		return d.errorf(node, "each entry of %s is a group of key: value settings, not %s", f.key, shape(node))
	}
	union := unionFor(d.unions, v.Type())
	name := d.choose(node, union.names)
	if name == "" {
		return false
	}
	chosen := reflect.New(union.structs[name].Type()).Elem()
	chosen.Set(union.structs[name])
	d.group(node, chosen, f)
	if g := groupOf(chosen.Type()); slices.Contains(g.keys, "type") {
		chosen.FieldByIndex(g.fields[g.byKey["type"]].index).SetString(name)
	}
	v.Set(chosen.Addr())
	return true
}

// choose returns which of names a group's type is. After a mistake it returns the name that was
// probably meant, so that the rest of the group is still checked, or else "".
func (d *decoder) choose(node *yaml.Node, names []string) (name string) {
	entries := d.entries(node, nil)
	i := slices.IndexFunc(entries, func(e entry) bool { return e.name == "type" })
	if i < 0 {
		i = slices.IndexFunc(entries, func(e entry) bool { return nearest(e.name, []string{"type"}) != "" })
	}
	if i < 0 {
		d.errorf(node, "type is missing; use one of %s", strings.Join(names, ", "))
		return ""
	}
	if !d.value(entries[i].value, reflect.ValueOf(&name).Elem(), &field{key: "type", oneOf: names}) {
		return likelyKeyword(entries[i].value.Value, names)
	}
	return name
}

func (d *decoder) list(node *yaml.Node, v reflect.Value, f *field) bool {
	items := node.Content
	switch {
	case node.Kind == yaml.SequenceNode || isEmpty(node):
	case node.Kind == yaml.ScalarNode && isScalar(pointee(v.Type().Elem())):
		items = []*yaml.Node{node}
	default:
		return d.errorf(node, "%s takes a list, not %s; start each entry with \"- \"", f.key, shape(node))
	}
	if err := f.checkBounds(reflect.ValueOf(items)); err != nil {
		return d.errorf(node, "%s has %d entries and %v", f.key, len(items), err)
	}
	list, each, kept := reflect.MakeSlice(v.Type(), len(items), len(items)), f.element(), 0
	for _, item := range items {
		item = d.items.expand(item)
		if isEmpty(item) {
			d.errorf(item, "%s has an empty entry", f.key)
		} else if d.value(item, list.Index(kept), each) {
			kept++
		}
	}
	v.Set(list.Slice(0, kept))
	return kept == len(items)
}

// table fills a map, whose keys are the user's own.
func (d *decoder) table(node *yaml.Node, v reflect.Value, f *field) bool {
	if node.Kind != yaml.MappingNode && !isEmpty(node) {
		return d.errorf(node, "%s takes key: value pairs, not %s", f.key, shape(node))
	}
	v.Set(reflect.MakeMap(v.Type()))
	for _, e := range d.entries(node, nil) {
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		switch {
		case !d.scalar(e.key, key, &field{key: f.key, required: true}) || !d.value(e.value, value, f.element()):
		case !v.MapIndex(key).IsValid():
			v.SetMapIndex(key, value)
		case !e.merged:
			d.errorf(e.key, "%s: duplicate key %q", f.key, userfile.Excerpt(typed(e.key)))
		}
	}
	if err := f.checkBounds(v); err != nil {
		return d.errorf(node, "%s has %d entries and %v", f.key, v.Len(), err)
	}
	return true
}

func isEmpty(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

func shape(node *yaml.Node) string {
	switch node.Kind {
	case yaml.MappingNode:
		return "a group of settings"
	case yaml.SequenceNode:
		return "a list"
	default:
		return "a single value"
	}
}

func describe(key *yaml.Node) string { return fmt.Sprintf("%q", userfile.Excerpt(typed(key))) }

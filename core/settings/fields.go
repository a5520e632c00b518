package settings

import (
	"cmp"
	"encoding"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// A field is one setting, as its tags describe it.
type field struct {
	key, help   string
	index       []int
	typ         reflect.Type
	required    bool
	defaultText *string
	min, max    bound
	oneOf       []string

	// The words of the is tag.
	name, path, endpoint, secret, nonzero, tagList, hex, rate, percent bool

	// asPercent is the field that takes this key's value if that ends in %.
	asPercent *field

	// A file may hold at most total of these keys, whose groups a message calls totalOf.
	total   int
	totalOf string
}

// A bound is a min or max tag. It is invalid when the tag is absent.
type bound struct {
	text string
	reflect.Value
}

// A group is the settings of one struct, with those of the structs that it embeds.
type group struct {
	fields  []*field
	keys    []string
	byKey   map[string]int
	origins [][]int
}

var (
	originType   = reflect.TypeFor[core.Origin]()
	durationType = reflect.TypeFor[time.Duration]()
	textType     = reflect.TypeFor[encoding.TextUnmarshaler]()

	groups      sync.Map // reflect.Type to *group
	textReaders sync.Map // reflect.Type to bool
)

func groupOf(t reflect.Type) *group {
	if known, ok := groups.Load(t); ok {
		return known.(*group)
	}
	g := &group{byKey: map[string]int{}}
	g.collect(t, nil)
	groups.Store(t, g)
	return g
}

func (g *group) collect(t reflect.Type, outer []int) {
	for each := range t.Fields() {
		index := slices.Concat(outer, each.Index)
		switch {
		case each.Tag.Get("key") != "":
			g.add(newField(each, index))
		case (each.Type == originType || each.Type == reflect.TypeFor[*core.Origin]()) && each.IsExported():
			g.origins = append(g.origins, index)
		case each.Anonymous && each.Type.Kind() == reflect.Struct:
			g.collect(each.Type, index)
		}
	}
}

// add lets an outer struct's key hide an embedded one's, as Go does with names.
func (g *group) add(f *field) {
	i, taken := g.byKey[f.key]
	switch {
	case !taken:
		g.byKey[f.key] = len(g.fields)
		g.fields, g.keys = append(g.fields, f), append(g.keys, f.key)
	case f.percent && len(f.index) == len(g.fields[i].index):
		g.fields[i].asPercent = f
	case len(f.index) < len(g.fields[i].index):
		g.fields[i] = f
	}
}

// switchable reports whether true or false can stand for the whole group, as its key "enabled".
func (g *group) switchable() bool {
	_, hasKey := g.byKey["enabled"]
	return hasKey && !slices.ContainsFunc(g.fields, func(f *field) bool { return f.required })
}

func newField(from reflect.StructField, index []int) *field {
	tag := from.Tag.Get
	is := func(word string) bool { return slices.Contains(strings.Fields(tag("is")), word) }
	f := &field{
		key: tag("key"), help: tag("help"), index: index, typ: from.Type,
		required: tag("required") == "true", oneOf: strings.Fields(tag("oneof")),
		name: is("name"), path: is("path"), endpoint: is("endpoint"), secret: is("secret"), tagList: is("taglist"),
		nonzero: is("nonzero"), hex: is("hex"), rate: is("rate"), percent: is("percent"),
	}
	if text := tag("total"); text != "" {
		if _, err := fmt.Sscan(text, &f.total, &f.totalOf); err != nil {
			panic(fmt.Sprintf("settings: the total %q of %s: %v", text, f.key, err))
		}
	}
	if text, ok := from.Tag.Lookup("default"); ok {
		f.defaultText = &text
	}
	f.min, f.max = f.bound(tag("min")), f.bound(tag("max"))
	return f
}

func (f *field) bound(text string) bound {
	if text == "" {
		return bound{}
	}
	t := pointee(f.typ)
	if hasLength(t) {
		t = reflect.TypeFor[int]()
	}
	value := reflect.New(t).Elem()
	if err := parseScalar(text, value); err != nil {
		panic(fmt.Sprintf("settings: the bound %q of %s: %v", text, f.key, err))
	}
	return bound{text, value}
}

// checkBounds says how a number, or the length of anything else, breaks the field's bounds.
func (f *field) checkBounds(v reflect.Value) error {
	if !f.min.IsValid() && !f.max.IsValid() {
		return nil
	}
	subject := "it"
	if hasLength(v.Type()) {
		v, subject = reflect.ValueOf(v.Len()), "its length"
	}
	tooLow := f.min.IsValid() && compare(v, f.min.Value) < 0
	tooHigh := f.max.IsValid() && compare(v, f.max.Value) > 0
	switch {
	case !tooLow && !tooHigh:
		return nil
	case f.min.text == f.max.text:
		return mistake("is out of range: " + subject + " must be " + f.min.text)
	case !f.max.IsValid():
		return mistake("is out of range: " + subject + " must be at least " + f.min.text)
	case !f.min.IsValid():
		return mistake("is out of range: " + subject + " must be at most " + f.max.text)
	default:
		return mistake("is out of range: " + subject + " must be from " + f.min.text + " to " + f.max.text)
	}
}

// element returns the rules for each entry of a list or map. The field's bounds limit the
// number of entries, so they do not apply to an entry.
func (f *field) element() *field {
	each := *f
	each.min, each.max, each.required = bound{}, bound{}, true
	return &each
}

func compare(a, b reflect.Value) int {
	switch {
	case a.CanInt():
		return cmp.Compare(a.Int(), b.Int())
	case a.CanUint():
		return cmp.Compare(a.Uint(), b.Uint())
	default:
		return cmp.Compare(a.Float(), b.Float())
	}
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

func hasLength(t reflect.Type) bool {
	return t.Kind() == reflect.Slice || t.Kind() == reflect.Map || t.Kind() == reflect.String
}

func readsText(t reflect.Type) bool {
	if t.PkgPath() == "" {
		return false
	}
	reads, known := textReaders.Load(t) // Implements is too slow to be asked for each value
	if !known {
		reads = reflect.PointerTo(t).Implements(textType)
		textReaders.Store(t, reads)
	}
	return reads.(bool)
}

func isGroup(t reflect.Type) bool { return t.Kind() == reflect.Struct && len(groupOf(t).fields) > 0 }

// isScalar reports whether t is written only as one piece of text.
func isScalar(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Struct:
		return !isGroup(t)
	case reflect.Slice, reflect.Map, reflect.Interface:
		return readsText(t)
	default:
		return true
	}
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

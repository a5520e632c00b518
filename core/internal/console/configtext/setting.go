package configtext

import (
	"encoding"
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
)

// hidden stands for a secret.
const hidden = "(hidden)"

// A field is one key of a struct, as its tags describe it.
type field struct {
	key                  string
	index                []int
	secret, hex, percent bool
}

// A setting is a key with its value, which is never a pointer.
type setting struct {
	field
	value reflect.Value
}

var knownFields sync.Map // from reflect.Type to []field

// fieldsOf returns the keys of a struct and of those that it embeds. An outer key hides an embedded one.
func fieldsOf(t reflect.Type) []field {
	known, _ := knownFields.Load(t)
	if fields, ok := known.([]field); ok {
		return fields
	}
	fields := appendFields(nil, t, nil)
	knownFields.Store(t, fields)
	return fields
}

// appendFields adds the keys of the struct that stands at the index outer. It cannot use
// reflect.VisibleFields, since two embedded structs may have fields of one name and different keys.
func appendFields(fields []field, t reflect.Type, outer []int) []field {
	for each := range t.Fields() {
		is := func(word string) bool { return slices.Contains(strings.Fields(each.Tag.Get("is")), word) }
		f := field{
			key: each.Tag.Get("key"), index: slices.Concat(outer, each.Index),
			secret: is("secret"), hex: is("hex"), percent: is("percent"),
		}
		same := slices.IndexFunc(fields, func(other field) bool { return other.key == f.key && other.percent == f.percent })
		switch {
		case f.key == "" && each.Anonymous && each.Type.Kind() == reflect.Struct:
			fields = appendFields(fields, each.Type, f.index)
		case f.key == "" || !each.IsExported():
		case same < 0:
			fields = append(fields, f)
		case len(f.index) < len(fields[same].index):
			fields[same] = f
		}
	}
	return fields
}

// settingsOf returns the keys that the user gave in a group. With defaults, it adds the others that are not zero.
func settingsOf(group reflect.Value, defaults bool) (settings []setting) {
	if !isGroup(group) {
		return nil
	}
	var given map[string]int
	if at := dereference(group.FieldByName("At")); at.IsValid() && at.CanInterface() {
		origin, _ := reflect.TypeAssert[core.Origin](at)
		given = origin.Keys
	}
	for _, f := range fieldsOf(group.Type()) {
		value := group.FieldByIndex(f.index)
		if !dereference(value).IsValid() {
			continue
		}
		if _, isGiven := given[f.key]; isGiven || (defaults || given == nil) && !value.IsZero() {
			settings = append(settings, setting{f, dereference(value)})
		}
	}
	return settings
}

// dereference follows pointers and interfaces, and returns the zero Value for nil.
func dereference(v reflect.Value) reflect.Value {
	for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	return v
}

func isGroup(v reflect.Value) bool { return v.Kind() == reflect.Struct && len(fieldsOf(v.Type())) > 0 }

func isListOfGroups(v reflect.Value) bool {
	return v.Kind() == reflect.Slice && v.Len() > 0 && isGroup(dereference(v.Index(0)))
}

// text writes a setting's value on one line.
func (p printer) text(s setting) string {
	v := s.value
	part := func(v reflect.Value) string { return p.text(setting{s.field, dereference(v)}) }
	switch {
	case !v.IsValid():
		return "null"
	case s.secret && s.key == "url":
		return withoutSecrets(v.String())
	case s.secret:
		return hidden
	case v.Kind() == reflect.String && p.expanded[v.String()] != "":
		return quoted(p.expanded[v.String()])
	case isGroup(v):
		return "{" + p.inline(settingsOf(v, p.defaults)) + "}"
	case v.Kind() == reflect.Map:
		var entries []string
		for key, value := range v.Seq2() {
			entries = append(entries, part(key)+": "+part(value))
		}
		slices.Sort(entries)
		return "{" + strings.Join(entries, ", ") + "}"
	case v.Kind() == reflect.Slice && v.Type().PkgPath() == "":
		items := make([]string, v.Len())
		for i := range items {
			items[i] = part(v.Index(i))
		}
		return "[" + strings.Join(items, ", ") + "]"
	default:
		return s.scalar()
	}
}

func (s setting) scalar() string {
	v := s.value
	switch value := v.Interface().(type) {
	case core.ByteSize:
		unit := 0
		for ; unit < 4 && value != 0 && value%1024 == 0; unit++ {
			value /= 1024
		}
		return fmt.Sprintf("%d%s", value, [...]string{"B", "KB", "MB", "GB", "TB"}[unit])
	case encoding.TextMarshaler:
		text, _ := value.MarshalText() // the value was read from text
		return quoted(string(text))
	case fmt.Stringer:
		return quoted(value.String())
	}
	switch {
	case s.percent:
		return fmt.Sprint(v) + "%"
	case s.hex && (v.CanInt() || v.CanUint()):
		return fmt.Sprintf("0x%02X", v)
	case v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8:
		return fmt.Sprintf(`"% X"`, v.Bytes())
	default:
		return quoted(fmt.Sprint(v))
	}
}

// quoted puts text in quotes unless it is a plain word, a number, a path or an address.
func quoted(text string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("_-+./:°", r)
	}
	if text == "" || strings.ContainsFunc(text, special) {
		return strconv.Quote(text)
	}
	return text
}

// withoutSecrets returns a URL's scheme, host and port. Any other part may hold a password or a token.
func withoutSecrets(text string) string {
	var servers []string
	if nodes, err := endpoint.Parse(text); err == nil {
		for _, node := range nodes {
			servers = append(servers, node.String())
		}
	} else if u, err := url.Parse(text); err == nil && u.Host != "" && !strings.Contains(text, "@") {
		servers = append(servers, u.Scheme+"://"+u.Host)
	}
	if len(servers) == 0 {
		return hidden
	}
	shown := quoted(strings.Join(servers, ","))
	if strings.ContainsAny(text, "@?#") || strings.Count(text, "/") > 2*len(servers) {
		shown += " (the rest is hidden)"
	}
	return shown
}

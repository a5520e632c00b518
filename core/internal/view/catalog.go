package view

import (
	"bytes"
	"encoding/json"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// catalogOf returns the payload of the catalog topic. It is made anew each time, as it is large and seldom wanted.
func catalogOf(c *core.Config) []byte {
	// The variables are written one at a time. A list of them all, and the buffers that
	// encoding/json would grow and keep for it, take seven times the size of the payload.
	const list = `"variables":[`
	frame := api.Catalog{Name: c.Name, Label: c.Label, Variables: []api.Variable{}, Methods: DescribeMethods(c)}
	head, tail, _ := bytes.Cut(mustMarshal(frame), []byte(list))

	const usualEntry = 72 // bytes, without the variable's own texts
	size := len(head) + len(list) + len(tail)
	for _, v := range c.Variables {
		size += usualEntry + len(v.Path) + len(v.Label) + len(v.Unit)
	}
	text := bytes.NewBuffer(append(append(make([]byte, 0, size), head...), list...))
	encoder := json.NewEncoder(text)
	var entry api.Variable
	for i, v := range c.Variables {
		if i > 0 {
			text.WriteByte(',')
		}
		entry = Describe(v)
		if err := encoder.Encode(&entry); err != nil {
			panic(err) // as mustMarshal does
		}
		text.Truncate(text.Len() - len("\n"))
	}
	text.Write(tail)
	return text.Bytes()
}

// DescribeMethods returns the methods' entries in the catalog.
func DescribeMethods(c *core.Config) []api.Method {
	methods := make([]api.Method, len(c.Methods))
	for i, m := range c.Methods {
		methods[i] = api.Method{Name: m.Path, Label: m.Label, Argument: m.Argument.String(), Returns: m.Returns.String()}
	}
	return methods
}

// Describe returns a variable's entry in the catalog.
func Describe(v *core.Variable) api.Variable {
	entry := api.Variable{
		Name: v.Path, Label: v.Label, Type: v.Type.String(), Unit: v.Unit, Access: "read",
		Min: v.Min, Max: v.Max, Follows: v.Follows, Alarm: v.Alarm, Texts: describeTexts(v),
	}
	if v.Scaled() {
		entry.Scale, entry.Offset = v.Scale, v.Offset
	}
	if v.Period > 0 {
		entry.Period = v.Period.String()
	}
	switch {
	case v.WriteOnly:
		entry.Access = "write"
	case v.Writable && v.Source == nil:
		entry.Access = "read-write"
	}
	return entry
}

// maxListedTexts keeps a DBC file's large value table from making an entry too big for a broker.
const maxListedTexts = 1024

func describeTexts(v *core.Variable) []byte {
	switch {
	case len(v.Texts) == 0 || len(v.Texts) > maxListedTexts || v.Type.Kind() > core.KindUint:
		return nil
	case v.Type != core.Uint64:
		return mustMarshal(v.Texts)
	}
	unsigned := make(map[uint64]string, len(v.Texts))
	for raw, text := range v.Texts {
		unsigned[uint64(raw)] = text
	}
	return mustMarshal(unsigned)
}

// Package settings fills tagged structs from YAML as people type it, and
// describes the same structs as a JSON Schema. A setting is thus declared once,
// as a struct field whose tags give its key, default, bounds and help. Package
// core lists the tags.
//
// Package mapping reads a whole gateway with it. The author of a transport needs
// it only in tests, where [Parse] fills one bus's settings from a few lines of YAML.
//
// The decoder reports every mistake in one pass, by file, line and cause. A setting that
// cannot be read keeps its default, and a list never holds a nil, so the result
// is always safe to check further.
//
// A field may be a bool, a number, a string, a [time.Duration], an
// [encoding.TextUnmarshaler], a struct, an interface named by a [Union], or a
// pointer, slice or map of these. There are three shorthands: one scalar stands
// for a list of one; true or false stands for a group that has the key "enabled"
// and requires none; and a group that is also a TextUnmarshaler may be written as its text.
//
// A struct that embeds [core.Device] has the key variables_from. The decoder reads the table that it
// names, and appends a variable for each row to the struct's list of variables.
package settings

import (
	"path/filepath"
	"reflect"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/sheet"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// Parse fills the struct that into points to from text, which messages call
// settings.yaml. Its error is a *core.FileError.
func Parse(text string, into any, unions ...Union) error {
	return decode("settings.yaml", []byte(text), userfile.Read, into, unions...).Problems.Err()
}

// Read fills the struct that into points to from the file at path, which it gets from readFile.
// Relative paths in the file start at its folder. Tag lists also come from readFile.
func Read(path string, readFile func(name string) ([]byte, error), into any, unions ...Union) *Report {
	data, err := readFile(path)
	if err != nil {
		report := &Report{}
		report.Problems.Errorf(core.Origin{File: path}, "cannot be read: %v", userfile.Cause(err))
		return report
	}
	return decode(path, data, readFile, into, unions...)
}

// decode fills the struct that into points to from the contents of the file at path.
func decode(path string, data []byte, readFile func(string) ([]byte, error), into any, unions ...Union) *Report {
	d := &decoder{Report: &Report{file: path}, unions: unions, totals: map[string]int{}, readFile: readFile}
	d.lists = tagLists{reader: sheet.Reader{ToUTF8: userfile.Text}, known: map[tagListKey]*tagList{}}
	d.folder, _ = filepath.Abs(filepath.Dir(path)) // With no working folder, paths stay relative.
	if len(data) > maxSize {
		d.lineErrorf(0, "the file is larger than the limit of %dMB", maxSize>>20)
		return d.Report
	}
	if root := d.parse(userfile.Text(data)); root != nil {
		d.Filled = d.value(root, reflect.ValueOf(into).Elem(), &field{key: "the file"})
	}
	if line := userfile.ForeignLine(data); line > 0 {
		d.Problems.Warnf(core.Origin{File: path, Line: line}, "%s", userfile.ForeignText)
	}
	if d.tooManyMistakes() {
		d.Problems.Errorf(core.Origin{File: path}, "stopped looking after %d mistakes", d.mistakes+d.repeats)
	}
	d.Filled = d.Filled && !d.stopped()
	return d.Report
}

// A Union lets the key "type" of a group choose the struct that stands in an interface.
type Union struct {
	iface   reflect.Type
	names   []string
	structs map[string]reflect.Value
}

// OneOf returns the Union for the interface I. Each choice points to a struct, a
// copy of which is filled.
func OneOf[I any](choices map[string]I) Union {
	union := Union{iface: reflect.TypeFor[I](), structs: map[string]reflect.Value{}}
	for name, choice := range choices {
		union.structs[name] = reflect.ValueOf(choice).Elem()
	}
	union.names = sortedKeys(union.structs)
	return union
}

func unionFor(unions []Union, iface reflect.Type) Union {
	for _, union := range unions {
		if union.iface == iface {
			return union
		}
	}
	panic("settings: no Union for " + iface.String())
}

// Package eds reads the files that describe a CANopen node (CiA 306).
//
// A node keeps all its values and settings in an object dictionary. An EDS file lists that
// dictionary for a type of device, with the default values. A DCF file is an EDS file that a
// configuration tool has saved for one node, with the node's id and its configured values.
// Both are INI files, with one section for each object:
//
//	[6064]
//	ParameterName=Position actual value
//	DataType=0x0004
//	AccessType=ro
//
// An array or a record has a further section, such as [1018sub1], for each of its entries.
//
// The reader takes files as tools and people save them. What it cannot read it
// reports only when it is needed, so a flaw in an unused object costs nothing.
//
// It accepts UTF-8, UTF-16 and Windows-1252, any line ends, letter case and spaces, comments after ; # or //,
// quotes, numbers such as 180h, $NODEID and CompactSubObj. A name that a file uses twice gets its index or subindex,
// as in Inputs/Input_2. A variable's object setting matches a name whatever its letter case and separators.
package eds

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/canopen/sdo"
)

// The limits of one file.
const (
	maxBytes   = 16 << 20
	maxObjects = 100_000
	maxName    = 256 // bytes that are kept of a name
)

// A File is the object dictionary that an EDS or DCF file describes.
type File struct {
	Path string
	// NodeID is the node for which a DCF file was saved, or 0.
	NodeID int
	// Digest is a hash of the file's text.
	Digest []byte
	// Objects has the entries that hold a value, in the order of their addresses.
	Objects []*Object

	byAddress map[sdo.Address]*Object
}

// An Object is an entry of the dictionary that holds a value.
type Object struct {
	sdo.Address
	Line int
	// Name is the object's own name. Parent is that of its array or record, if InGroup is set.
	Name, Parent string
	InGroup      bool
	// Format is zero if the file gives no data type, or one of the maker's own.
	Format sdo.Format
	// ReadOnly and WriteOnly are both false if the file gives no access type.
	ReadOnly, WriteOnly bool

	defaultValue, configuredValue setting
}

// Read interprets the contents of the file at path. It returns nil if it has reported that the file cannot be used.
func Read(path string, data []byte, problems *core.Problems) *File {
	whole := core.Origin{File: path}
	if len(data) > maxBytes {
		problems.Errorf(whole, "the file is larger than the limit of %dMB", maxBytes>>20)
		return nil
	}
	text := userfile.Text(data)
	if strings.HasPrefix(strings.TrimSpace(string(text[:min(len(text), 256)])), "<") {
		problems.Errorf(whole, "this is XML, as in an XDD or XDC file; export it as an EDS or DCF file")
		return nil
	}
	if line := userfile.ForeignLine(data); line > 0 {
		problems.Warnf(core.Origin{File: path, Line: line}, "%s", userfile.ForeignText)
	}
	sections, ok := readSections(path, string(text), problems)
	if !ok {
		return nil
	}
	digest := sha256.Sum256(text)
	f := &File{Path: path, Digest: digest[:], byAddress: map[sdo.Address]*Object{}}
	for key, s := range sections {
		f.addSection(key, s, sections)
		if len(f.byAddress) > maxObjects {
			problems.Errorf(whole, "the file has more than the limit of %d objects", maxObjects)
			return nil
		}
	}
	if len(f.byAddress) == 0 {
		problems.Errorf(whole, "this is not an EDS or DCF file: it has no section for an object, such as [1000]")
		return nil
	}
	f.Objects = slices.SortedFunc(maps.Values(f.byAddress), func(a, b *Object) int {
		return cmp.Or(cmp.Compare(a.Index, b.Index), cmp.Compare(a.Subindex, b.Subindex))
	})
	f.NodeID = f.savedNodeID(sections[sectionKey{kind: commissioningSection}])
	return f
}

// Find returns the object at an address, or nil. The File may be nil.
func (f *File) Find(a sdo.Address) *Object {
	if f == nil {
		return nil
	}
	return f.byAddress[a]
}

// addSection adds the objects that one section describes.
func (f *File) addSection(key sectionKey, s *section, all map[sectionKey]*section) {
	switch key.kind {
	case entrySection:
		o := newObject(key.Address, s)
		o.Parent, o.InGroup = all[sectionKey{objectSection, sdo.Address{Index: key.Index}}].name(), true
		f.byAddress[key.Address] = o
	case objectSection:
		count, _ := parseNumber(s.get("compactsubobj").text)
		switch {
		case count > 0:
			f.addCompactArray(key.Index, int(min(count, 254)), all)
		case !s.isGroup() && all[sectionKey{entrySection, key.Address}] == nil:
			f.byAddress[key.Address] = newObject(key.Address, s)
		}
	}
}

// addCompactArray adds the entries of an array that has one section for them all.
// Their names and configured values may be listed in sections such as [6000Name] and [6000Value].
func (f *File) addCompactArray(index uint16, count int, all map[sectionKey]*section) {
	first := sdo.Address{Index: index}
	array := all[sectionKey{objectSection, first}]
	names, values := all[sectionKey{namesSection, first}], all[sectionKey{valuesSection, first}]
	for subindex := range count + 1 {
		a := sdo.Address{Index: index, Subindex: uint8(subindex)}
		if all[sectionKey{entrySection, a}] != nil {
			continue
		}
		o, number := newObject(a, array), strconv.Itoa(subindex)
		o.Parent, o.InGroup, o.configuredValue = o.Name, true, values.get(number)
		o.Name = cmp.Or(cleanName(names.get(number).text), number)
		if subindex == 0 {
			o.Name, o.Format, o.ReadOnly, o.WriteOnly = "Number of entries", sdo.FormatOf(core.Uint8), true, false
			o.defaultValue = array.get("compactsubobj")
		}
		f.byAddress[a] = o
	}
}

func newObject(a sdo.Address, s *section) *Object {
	dataType, _ := parseHex(s.get("datatype").text)
	access := strings.ToLower(withoutComment(s.get("accesstype").text))
	return &Object{
		Address: a, Line: s.line, Name: s.name(), Format: formatOf(dataType),
		ReadOnly: access == "ro" || access == "const", WriteOnly: access == "wo",
		defaultValue: s.get("defaultvalue"), configuredValue: s.get("parametervalue"),
	}
}

// formatOf returns the format of one of CiA 301's data types.
func formatOf(dataType uint64) sdo.Format {
	integer := func(kind core.Kind, bytes uint64) sdo.Format { return sdo.Format{Kind: kind, Bits: 8 * int(bytes)} }
	switch dataType {
	case 0x01:
		return sdo.FormatOf(core.Bool)
	case 0x02, 0x03, 0x04:
		return integer(core.KindInt, 1<<(dataType-0x02))
	case 0x05, 0x06, 0x07:
		return integer(core.KindUint, 1<<(dataType-0x05))
	case 0x08:
		return sdo.FormatOf(core.Float32)
	case 0x09:
		return sdo.FormatOf(core.String)
	case 0x0A, 0x0B, 0x0C, 0x0D, 0x0F: // octets, UTF-16 text, two kinds of time, and a domain
		return sdo.FormatOf(core.Bytes)
	case 0x10:
		return integer(core.KindInt, 3)
	case 0x11:
		return sdo.FormatOf(core.Float64)
	case 0x12, 0x13, 0x14, 0x15:
		return integer(core.KindInt, 5+dataType-0x12)
	case 0x16:
		return integer(core.KindUint, 3)
	case 0x18, 0x19, 0x1A, 0x1B:
		return integer(core.KindUint, 5+dataType-0x18)
	default:
		return sdo.Format{}
	}
}

// savedNodeID returns the node for which the file was saved, or 0. Some tools
// do not name it, but save the id of the node's SDO channel, which shows it.
func (f *File) savedNodeID(commissioning *section) int {
	const maxNodeID = 127
	if id, _ := parseNumber(commissioning.get("nodeid").text); id >= 1 && id <= maxNodeID {
		return int(id)
	}
	if channel := f.Find(sdo.Address{Index: 0x1200, Subindex: 1}); channel != nil {
		id, _ := parseNumber(channel.configuredValue.text)
		if node := id - uint64(sdo.RequestID); node >= 1 && node <= maxNodeID {
			return int(node)
		}
	}
	return 0
}

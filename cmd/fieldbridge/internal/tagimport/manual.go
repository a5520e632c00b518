package tagimport

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/sheet"
)

// This file reads a register table that was copied from a manual.

// The titles that manuals give each column, folded.
const (
	hexTitles      = "addresshex hexaddress registerhex registeraddresshex hex"
	addressTitles  = "address addr modbusaddress registeraddress startaddress addressdec adresse " + hexTitles
	registerTitles = "register reg registernumber registerno modbusregister registerdec"
	nameTitles     = "name tag tagname variable signal signalname parameter parametername registername bezeichnung"
	remarkTitles   = "description beschreibung"
	typeTitles     = "datatype type format dataformat datentyp typ"
	wordsTitles    = "registers words numberofregisters sizeint16 sizewords sizeregisters lengthwords lengthregisters"
	bytesTitles    = "bytes sizebytes lengthbytes"
	sizeTitles     = wordsTitles + " " + bytesTitles + " size length len quantity count"
	factorTitles   = "scale factor scalefactor scaling gain multiplier divisor divider resolution faktor"
	unitTitles     = "unit units uom engunits einheit"
	accessTitles   = "access action actionrwwc rw readwrite writable zugriff"
	tableTitles    = "table registertype function functioncode fc"
)

var manual = form{
	name: "register table",
	isHeader: func(t titles) bool {
		return t.has(addressTitles+" "+registerTitles, typeTitles, nameTitles+" "+remarkTitles)
	},
	start: startManual,
}

var tableNames = byWord(map[string]string{
	"holding holdingregister holdingregisters 3 03 0x03 fc3 fc03": "holding",
	"input inputregister inputregisters 4 04 0x04 fc4 fc04":       "input",
	"coil coils 1 01 0x01 fc1 fc01":                               "coil",
	"discrete discreteinput discreteinputs 2 02 0x02 fc2 fc02":    "discrete",
})

// A manualTable is what the rows of a table show when they are taken together.
type manualTable struct {
	// sizeUnit is the bytes that 1 in the size column stands for, or 0 if that is unknown.
	sizeUnit int
	// isHex says that the header calls the addresses hex.
	isHex bool
	// numbered says that every register number is its address plus one, which shows that the addresses are as sent.
	numbered bool
}

var bareHex = lazy.Regexp(`^(?i:\d[0-9a-f]*[a-f][0-9a-f]*)$`)

func startManual(c *conversion) (rowConverter, error) {
	c.findDecimals(factorTitles)
	address := c.titles.index(addressTitles)
	m := &manualTable{isHex: address >= 0 && address == c.titles.index(hexTitles)}
	if c.titles.has(addressTitles, registerTitles) {
		asDecimal := isNumbered(c, m.isHex)
		m.numbered = asDecimal || isNumbered(c, true)
		m.isHex = m.isHex || m.numbered && !asDecimal
	}
	m.sizeUnit = sizeUnit(c, m.numbered)
	for _, cells := range c.table.Rows {
		if cell := m.addressCell(row{cells, c}); bareHex().MatchString(cell) {
			return nil, &sheet.Error{Row: cells.Number, Cause: "the address " + quote(cell) +
				` looks like hex, so the others may be too; if all are, change their header to "Address (hex)"`}
		}
	}
	return m.convert, nil
}

func isNumbered(c *conversion, asHex bool) bool {
	matches := 0
	for _, cells := range c.table.Rows {
		r := row{cells, c}
		var address, register tag
		if register.setAddress(r.Cell(c.titles.index(registerTitles))) != nil {
			continue
		}
		if address.setAddress(markHex(r.text(addressTitles), asHex)) != nil || register.address != address.address+1 {
			return false
		}
		matches++
	}
	c.usedColumns[c.titles.index(registerTitles)] = matches > 0
	return matches > 0
}

func markHex(cell string, isHex bool) string {
	if isHex && !hexAddress().MatchString(cell) {
		return "0x" + cell
	}
	return cell
}

func (m *manualTable) addressCell(r row) string {
	return markHex(r.text(addressTitles+" "+registerTitles), m.isHex)
}

// sizeUnit tells from the header, or from a row whose type has a known size, whether sizes are registers or bytes.
func sizeUnit(c *conversion, numbered bool) int {
	switch {
	case c.titles.has(wordsTitles):
		return 2
	case c.titles.has(bytesTitles):
		return 1
	}
	for _, cells := range c.table.Rows {
		r := row{cells, c}
		size, _ := strconv.Atoi(r.text(sizeTitles))
		if bytes := numberSizes[typeNames[fold(r.text(typeTitles))]]; size > 0 && (bytes == size || bytes == 2*size) {
			return bytes / size
		}
	}
	if numbered { // the tables with both kinds of address count in registers
		return 2
	}
	return 0
}

var startsWithFactor = lazy.Regexp(`^[x×*]? ?(0[.,]\d|10+ ?[^\d/^])`)

func (m *manualTable) convert(r row) (*tag, error) {
	t := &tag{name: r.text(nameTitles), description: r.text(remarkTitles)}
	if t.name == "" {
		t.name, t.description = t.description, ""
	}
	if isReserved(t.name) {
		return nil, errReserved
	}
	if m.numbered {
		t.base = "0"
	}
	if err := cmp.Or(t.setAddress(m.addressCell(r)), m.setType(r, t), t.setAccess(r.text(accessTitles))); err != nil {
		return nil, err
	}
	table := r.text(tableTitles)
	t.table = tableNames[fold(table)]
	if t.table == "" && table != "" && r.Table == "" {
		return nil, fmt.Errorf("%s names no single table; give --table for such rows", quote(table))
	}
	t.setUnit(r.text(unitTitles))
	if startsWithFactor().MatchString(t.unit) {
		r.notef(r.Number, "the unit %s seems to hold a factor, which is not applied", quote(t.unit))
	}
	var err error
	t.factor, err = r.number(factorTitles)
	return t, err
}

func (m *manualTable) setType(r row, t *tag) error {
	typeName := fold(r.text(typeTitles))
	size, _ := strconv.ParseUint(r.text(sizeTitles), 10, 16)
	bytes := int(size) * m.sizeUnit
	t.typ = typeNames[typeName]
	switch typeName {
	case "int", "integer", "signed", "long":
		t.typ = "int" + strconv.Itoa(8*bytes)
	case "uint", "unsigned", "ulong", "bitmap", "bitfield":
		t.typ = "uint" + strconv.Itoa(8*bytes)
	}
	switch {
	case t.typ == "":
		return badType(r.text(typeTitles))
	case bytes == 0 && (t.typ == "string" || strings.HasSuffix(t.typ, "int0")):
		return errors.New("its type does not say how long it is; add a column Registers or Bytes")
	case t.typ == "string":
		t.size = bytes
	case bytes != 0 && t.isNumber() && bytes != numberSizes[t.typ]:
		return fmt.Errorf("its size is %d bytes, and a %s has %d", bytes, t.typ, numberSizes[t.typ])
	}
	return nil
}

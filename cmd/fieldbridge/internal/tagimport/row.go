package tagimport

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/sheet"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// This file reads the kinds of cell that several forms have.

// titles are the cells of a header, folded.
type titles []string

func titlesOf(header []string) titles {
	t := make(titles, len(header))
	for i, cell := range header {
		t[i] = fold(cell)
	}
	return t
}

// fold keeps only letters and digits, in lower case.
func fold(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, text)
}

// index returns the column of the first of some titles, separated by spaces, that the header has, or -1.
func (t titles) index(anyOf string) int {
	for title := range strings.FieldsSeq(anyOf) {
		if i := slices.Index(t, title); i >= 0 {
			return i
		}
	}
	return -1
}

func (t titles) has(all ...string) bool {
	return !slices.ContainsFunc(all, func(anyOf string) bool { return t.index(anyOf) < 0 })
}

// findDecimals learns the decimal mark from the columns that hold numbers.
func (c *conversion) findDecimals(columns ...string) {
	var indexes []int
	for _, anyOf := range columns {
		indexes = append(indexes, c.titles.index(anyOf))
	}
	c.decimals = c.table.Decimals(indexes...)
}

// A row is a row of the list, whose cells are found by their titles.
type row struct {
	sheet.Row
	*conversion
}

func (r row) text(anyOf string) string {
	column := r.titles.index(anyOf)
	r.usedColumns[column] = true
	return r.Cell(column)
}

// number returns 0 for an empty cell.
func (r row) number(anyOf string) (float64, error) {
	r.text(anyOf)
	return r.numberAt(r.titles.index(anyOf))
}

func (r row) numberAt(column int) (float64, error) {
	cell := r.Cell(column)
	if isBlank(cell) {
		return 0, nil
	}
	text, err := r.decimals.WithPoint(cell)
	if err != nil {
		return 0, fmt.Errorf("column %s: %w", sheet.ColumnName(column), err)
	}
	number, err := strconv.ParseFloat(strings.Replace(text, "−", "-", 1), 64)
	if err != nil || math.IsNaN(number) || math.IsInf(number, 0) {
		return 0, fmt.Errorf("column %s: %s is not a number", sheet.ColumnName(column), quote(cell))
	}
	return number, nil
}

// isBlank reports whether a cell is empty, or has what manuals print in place of nothing.
func isBlank(cell string) bool {
	return strings.Trim(cell, "-–—/") == "" || strings.EqualFold(cell, "n/a")
}

func quote(cell string) string { return `"` + userfile.Excerpt(cell) + `"` }

func badAddress(cell string) error { return fmt.Errorf("%s is not one Modbus address", quote(cell)) }

func badType(cell string) error { return fmt.Errorf("the type %s is not known", quote(cell)) }

var (
	decimalAddress = lazy.Regexp(`^\d{1,6}$`)
	hexAddress     = lazy.Regexp(`^(?i:(?:0x|\$|16#)([0-9a-f]{1,4})|([0-9a-f]{1,5}) ?h)$`)
)

// setAddress reads a decimal number, or a number that is marked as hex.
func (t *tag) setAddress(cell string) error {
	cell = strings.TrimSuffix(cell, ".0") // as data tools write a column of whole numbers that has gaps
	if decimalAddress().MatchString(cell) {
		t.digits = cell
		t.address, _ = strconv.Atoi(cell)
		return nil
	}
	parts := hexAddress().FindStringSubmatch(cell)
	if parts == nil {
		return badAddress(cell)
	}
	address, _ := strconv.ParseInt(parts[1]+parts[2], 16, 32)
	t.address = int(address)
	return nil
}

// tablesByDigit has the table that the first digit of a Modicon number names.
var tablesByDigit = map[byte]string{'0': "coil", '1': "discrete", '3': "input", '4': "holding"}

// splitModicon splits 40001 or 400001 into the table and the number within it.
func splitModicon(digits string) (table string, number int, err error) {
	const shortest = 5
	if len(digits) < shortest || tablesByDigit[digits[0]] == "" {
		return "", 0, fmt.Errorf(
			"%s is no Modicon number, which has five or six digits and starts with 0, 1, 3 or 4", digits)
	}
	number, err = strconv.Atoi(digits[1:])
	return tablesByDigit[digits[0]], number, err
}

// byWord turns a table whose keys are lists of words into a table by single word.
func byWord(table map[string]string) map[string]string {
	single := map[string]string{}
	for words, value := range table {
		for word := range strings.FieldsSeq(words) {
			single[word] = value
		}
	}
	return single
}

// typeNames has the folded names that mean the same type wherever they appear.
var typeNames = byWord(map[string]string{
	"bool boolean bit":                                  "bool",
	"int16 int16s s16 i16 sint16 short signed16":        "int16",
	"uint16 int16u u16 word ushort unsigned16":          "uint16",
	"int32 int32s s32 i32 sint32 dint signed32":         "int32",
	"uint32 int32u u32 dword udint unsigned32":          "uint32",
	"int64 int64s s64 i64 sint64 lint llong signed64":   "int64",
	"uint64 int64u u64 qword lword ulint unsigned64":    "uint64",
	"float32 float f32 real real32 single ieee754 fp32": "float32",
	"float64 double f64 lreal real64":                   "float64",
	"bcd16":                                             "bcd16",
	"bcd32 lbcd":                                        "bcd32",
	"string str ascii utf8 text":                        "string",
})

// setAccess reads a cell such as R, R/W or "Read Write".
func (t *tag) setAccess(cell string) error {
	switch strings.ReplaceAll(fold(cell), "subscribe", "") {
	case "", "r", "ro", "read", "readonly", "no", "false", "0":
	case "rw", "wr", "rwc", "readwrite", "writeread", "yes", "true", "1":
		t.writable = true
	case "w", "wo", "write", "writeonly":
		t.writable, t.writeOnly = true, true
	default:
		return fmt.Errorf("the access %s is not known; write R, RW or W", quote(cell))
	}
	return nil
}

var (
	firstText = lazy.Regexp(`^-?\d+ ?=`)
	nextText  = lazy.Regexp(`(?:^|[;,\n])\s*(-?\d+)(?: ?- ?(\d+))? ?=`)
)

// setUnit reads a unit, or the names of values such as 0=Off;1=On, which some lists keep in the same column.
func (t *tag) setUnit(cell string) {
	const longestUnit = 24 // anything longer is a remark
	switch {
	case isBlank(cell):
	case firstText().MatchString(cell):
		t.texts = textsOf(cell)
	case len(cell) > longestUnit:
		t.description = strings.TrimSpace(t.description + " " + cell)
	default:
		t.unit = cell
	}
}

// textsOf turns 0=Off;1=On into the YAML of the key texts. A range such as 51-53=Fault
// gives its name to each of its values that has no name of its own.
func textsOf(cell string) string {
	const longestText, mostTexts = 128, 1024
	names, matches := nextText().Split(cell, -1)[1:], nextText().FindAllStringSubmatch(cell, -1)
	named := map[string]bool{}
	for _, match := range matches {
		named[match[1]] = named[match[1]] || match[2] == ""
	}
	var pairs []string
	for i, match := range matches {
		name := strconv.Quote(shorten(oneLine(strings.TrimRight(names[i], "; ")), longestText))
		if match[2] == "" {
			pairs = append(pairs, match[1]+": "+name)
			continue
		}
		first, _ := strconv.Atoi(match[1])
		last, _ := strconv.Atoi(match[2])
		// Expansion stops just past mostTexts, so that the check of texts refuses a longer range.
		for value := first; value <= last && value >= first && len(pairs) <= mostTexts; value++ {
			if key := strconv.Itoa(value); !named[key] {
				named[key] = true
				pairs = append(pairs, key+": "+name)
			}
		}
	}
	return "{" + strings.Join(pairs, ", ") + "}"
}

var errReserved = errors.New("it is reserved")

func isReserved(name string) bool { return fold(name) == "reserved" || fold(name) == "reserve" }

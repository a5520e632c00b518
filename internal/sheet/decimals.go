package sheet

import (
	"fmt"
	"regexp"
	"sync"
)

var (
	// withMark matches a number with one point or comma, and perhaps an exponent or a unit after it.
	withMark = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`^([-+−]?\d*)([.,])(\d+)([^.,]*)$`)
	})
	// thousands matches the start of a number whose mark may also separate thousands.
	thousands = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`^[-+−]?[1-9]\d{0,2}[.,]\d{3}($|[^\deE])`)
	})
)

// Decimals knows which decimal marks a table uses. A number such as 0,5 or 12.75 shows its own.
// In 1,500 and 1.500 the mark may separate thousands, so only the other numbers can settle those.
type Decimals struct {
	comma, point bool // some number has this mark, and it cannot separate thousands there
	separator    byte
}

// Decimals looks at the columns that hold numbers.
func (t *Table) Decimals(columns ...int) Decimals {
	d := Decimals{separator: t.separator}
	for _, row := range t.Rows {
		for _, column := range columns {
			cell := row.Cell(column)
			if parts := withMark().FindStringSubmatch(cell); parts != nil && !thousands().MatchString(cell) {
				d.comma = d.comma || parts[2] == ","
				d.point = d.point || parts[2] == "."
			}
		}
	}
	return d
}

// WithPoint returns a number with a decimal point in place of its comma, and any other text as it is.
// It fails for a number that has two readings.
func (d Decimals) WithPoint(cell string) (string, error) {
	parts := withMark().FindStringSubmatch(cell)
	if parts == nil {
		return cell, nil
	}
	whole, mark, fraction, rest := parts[1], parts[2], parts[3], parts[4]
	if thousands().MatchString(cell) && !d.isDecimalMark(mark) {
		number := whole + mark + fraction
		return "", fmt.Errorf("%s can be read in two ways; write %s%s if the %q separates thousands, or else %s0",
			number, whole, fraction, mark, number)
	}
	return whole + "." + fraction + rest, nil
}

func (d Decimals) isDecimalMark(mark string) bool {
	switch {
	case mark == ",":
		return d.comma && !d.point
	case d.separator == 0: // a workbook stores every number with a point
		return true
	default: // spreadsheets separate with semicolons where the comma is the decimal mark
		return !d.comma && (d.point || d.separator != ';')
	}
}

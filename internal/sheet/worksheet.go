package sheet

import (
	"errors"
	"fmt"
	"sort"
	"strconv"
	"strings"
)

// A worksheet is one sheet of a workbook, as it is stored.
type worksheet struct {
	Rows   []storedRow `xml:"sheetData>row"`
	Merged []struct {
		Range string `xml:"ref,attr"`
	} `xml:"mergeCells>mergeCell"`

	book *workbook
}

type storedRow struct {
	// Number is 0 in the file if the row follows the one before it.
	Number int          `xml:"r,attr"`
	Cells  []storedCell `xml:"c"`
}

type storedCell struct {
	// Name is as B3, or empty if the cell follows the one before it.
	Name    string    `xml:"r,attr"`
	Type    string    `xml:"t,attr"`
	Style   int       `xml:"s,attr"`
	Value   string    `xml:"v"`
	Formula *struct{} `xml:"f"`
	Inline  *richText `xml:"is"`
}

// A richText is plain text, or runs of text that each have their own font.
type richText struct {
	Plain string   `xml:"t"`
	Runs  []string `xml:"r>t"`
}

// String returns the text, with each escape such as _x000D_ turned into its character.
func (t *richText) String() string {
	const escapeLength = len("_x000D_")
	var text strings.Builder
	for rest := t.Plain + strings.Join(t.Runs, ""); rest != ""; {
		if strings.HasPrefix(rest, "_x") && len(rest) >= escapeLength && rest[escapeLength-1] == '_' {
			if code, err := strconv.ParseUint(rest[2:escapeLength-1], 16, 16); err == nil {
				text.WriteRune(rune(code))
				rest = rest[escapeLength:]
				continue
			}
		}
		text.WriteByte(rest[0])
		rest = rest[1:]
	}
	return text.String()
}

func (s *worksheet) numberRows() error {
	previous := 0
	for i := range s.Rows {
		row := &s.Rows[i]
		if row.Number == 0 {
			row.Number = previous + 1
		}
		if row.Number <= previous {
			return damaged(errors.New("its rows are out of order"))
		}
		previous = row.Number
	}
	return nil
}

func (s *worksheet) findHeader(isHeader func([]string) bool) (header Row, below []storedRow, err error) {
	for i, stored := range s.Rows {
		if stored.Number > maxHeaderRow {
			break
		}
		row, err := s.book.readRow(stored)
		if err != nil {
			return Row{}, nil, err
		}
		if cells := cleanAll(row.Cells); isHeader(cells) {
			return Row{row.Number, cells}, s.Rows[i+1:], nil
		}
	}
	return Row{}, nil, ErrNoHeader
}

func (s *worksheet) table(isHeader func([]string) bool) (*Table, error) {
	if err := s.checkFormulas(); err != nil {
		return nil, err
	}
	header, below, err := s.findHeader(isHeader)
	if err != nil {
		return nil, err
	}
	t := &Table{Header: header}
	for _, stored := range below {
		row, err := s.book.readRow(stored)
		if err == nil {
			err = t.add(row)
		}
		if err != nil {
			return nil, err
		}
	}
	for _, merged := range s.Merged {
		if err := t.fillMerged(merged.Range); err != nil {
			return nil, err
		}
	}
	return t, nil
}

// checkFormulas refuses a formula that was never calculated. A program that cannot
// calculate saves no result, or saves 0 and asks the spreadsheet to calculate.
func (s *worksheet) checkFormulas() error {
	for _, row := range s.Rows {
		for _, c := range row.Cells {
			isText := c.Type == "str" // its result may be empty
			if c.Formula != nil && !isText && (c.Value == "" || c.Value == "0" && s.book.recalculates) {
				return fmt.Errorf("the formula in cell %.12q has no saved result; "+
					"open the file in a spreadsheet and save it", c.Name)
			}
		}
	}
	return nil
}

func (b *workbook) readRow(stored storedRow) (Row, error) {
	row, column := Row{Number: stored.Number}, -1
	for _, c := range stored.Cells {
		column++
		if c.Name != "" {
			named, _, ok := parseCellName(c.Name)
			if !ok || named < column {
				return Row{}, damaged(fmt.Errorf("its cell %s is out of place", c.Name))
			}
			column = named
		}
		text, err := b.textOf(c)
		switch {
		case err != nil:
			return Row{}, err
		case text == "":
			continue
		case column >= maxColumns:
			return Row{}, tooManyColumns(row.Number)
		case len(text) > maxCellSize:
			return Row{}, fmt.Errorf("a cell is longer than the limit of %dKB", maxCellSize>>10)
		}
		row.Cells = append(append(row.Cells, make([]string, column-len(row.Cells))...), text)
	}
	return row, nil
}

// textOf returns what the user typed into a cell, or the result of its formula.
func (b *workbook) textOf(c storedCell) (string, error) {
	switch {
	case c.Inline != nil:
		return c.Inline.String(), nil
	case c.Value == "":
		return "", nil
	case c.Type == "s":
		index, err := strconv.Atoi(strings.TrimSpace(c.Value))
		if err != nil || index < 0 || index >= len(b.sharedStrings) {
			return "", damaged(fmt.Errorf("the text of its cell %s is missing", c.Name))
		}
		return b.sharedStrings[index], nil
	case c.Type == "b" && c.Value == "0":
		return "FALSE", nil
	case c.Type == "b" && c.Value == "1":
		return "TRUE", nil
	case (c.Type == "" || c.Type == "n") && c.Style >= 0 && c.Style < len(b.formats):
		return b.formats[c.Style].asTyped(c.Value, b.from1904), nil
	default:
		return c.Value, nil
	}
}

// parseCellName turns B3, or $b$3, into column 1 and row 3.
func parseCellName(name string) (column, row int, ok bool) {
	const letters, mostLetters = 26, 3
	name = strings.ToUpper(strings.ReplaceAll(name, "$", ""))
	digits := strings.TrimLeftFunc(name, func(r rune) bool { return r >= 'A' && r <= 'Z' })
	prefix := name[:len(name)-len(digits)]
	row, err := strconv.Atoi(digits)
	if err != nil || prefix == "" || len(prefix) > mostLetters {
		return 0, 0, false
	}
	for _, letter := range prefix {
		column = column*letters + int(letter-'A') + 1
	}
	return column - 1, row, true
}

// fillMerged gives the value of a cell that spans several rows, such as B3:B4, to each of those rows.
func (t *Table) fillMerged(cells string) error {
	from, to, _ := strings.Cut(cells, ":")
	column, firstRow, ok := parseCellName(from)
	_, lastRow, _ := parseCellName(to)
	top := sort.Search(len(t.Rows), func(i int) bool { return t.Rows[i].Number >= firstRow })
	if !ok || top == len(t.Rows) || t.Rows[top].Number != firstRow || t.Rows[top].Cell(column) == "" {
		return nil
	}
	value := t.Rows[top].Cells[column]
	for i := top + 1; i < len(t.Rows) && t.Rows[i].Number <= lastRow; i++ {
		row := &t.Rows[i]
		added := make([]string, max(0, column+1-len(row.Cells)))
		if err := t.count(row.Number, append(added, value)...); err != nil {
			return err
		}
		row.Cells = append(row.Cells, added...)
		row.Cells[column] = value
	}
	return nil
}

// Package sheet reads a table from a CSV, TSV or XLSX file, as people and spreadsheets save them.
//
// The caller says what its header row looks like. That one test finds the header below any title,
// the separator of a text file, and the right sheet of a workbook. The format is told from the
// contents and not from the name. Every cell comes back as text, and no formula is ever run.
package sheet

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// Limits of one file.
const (
	maxSize      = 16 << 20 // of the file, and of the text in its cells
	maxRows      = 100_000  // that are not empty, below the header
	maxColumns   = 256
	maxCells     = 2_000_000
	maxCellSize  = 64 << 10
	maxHeaderRow = 100
)

// ErrNoHeader says that no row of a file passed the test for a header.
var ErrNoHeader = errors.New("no header row")

// A Table is a header and the rows below it.
type Table struct {
	Header Row
	// Rows leaves out the rows that are empty, that are comments, or that repeat the header.
	Rows []Row
	// Comments has the numbers of the rows that start with #.
	Comments []int
	// Warnings name the rows that may hold variables which are not read.
	Warnings []Error
	// Size is the bytes of text in the cells, with one more for each cell.
	Size int

	separator byte // 0 for a workbook
	cells     int
}

// A Row has cells without the spaces around them.
type Row struct {
	// Number counts from 1, as a spreadsheet shows it.
	Number int
	Cells  []string
}

// Cell returns the text in a column, which counts from 0. A column that the row lacks is empty.
func (r Row) Cell(column int) string {
	if column < 0 || column >= len(r.Cells) {
		return ""
	}
	return r.Cells[column]
}

// ColumnName returns a column's letters, as a spreadsheet shows them. The first column is 0.
func ColumnName(column int) string {
	const letters = 26
	name := string(rune('A' + column%letters))
	if column >= letters {
		return ColumnName(column/letters-1) + name
	}
	return name
}

// An Error is a mistake in one row.
type Error struct {
	Row   int
	Cause string
}

func (e *Error) Error() string { return fmt.Sprintf("row %d: %s", e.Row, e.Cause) }

// Locate splits an error of Read into its row, which is 0 for the whole file, and its cause.
func Locate(err error) (row int, cause string) {
	if inRow, ok := errors.AsType[*Error](err); ok {
		return inRow.Row, inRow.Cause
	}
	return 0, err.Error()
}

func cellError(row, column int, cause string) error {
	return &Error{row, "column " + ColumnName(column) + ": " + cause}
}

// A Reader reads files, and limits how much they unpack to in all.
type Reader struct {
	// ToUTF8 turns a text file into UTF-8 with \n line ends.
	ToUTF8 func(data []byte) []byte

	unpacked uint64
}

var withSheetName = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(.*\.(?i:xls[xm]))#(.+)$`)
})

// SplitPath splits a path such as plant.xlsx#Boiler into the file and the sheet. Other paths name no sheet.
func SplitPath(path string) (file, sheetName string) {
	if parts := withSheetName().FindStringSubmatch(path); parts != nil {
		return parts[1], parts[2]
	}
	return path, ""
}

// IsWorkbook reports whether a file is a ZIP archive, as an XLSX file is.
func IsWorkbook(data []byte) bool { return bytes.HasPrefix(data, []byte("PK\x03\x04")) }

// Read returns the table that starts at the first row that isHeader accepts. Without a sheetName,
// exactly one visible sheet of a workbook must have such a row.
func (r *Reader) Read(data []byte, sheetName string, isHeader func(cells []string) bool) (*Table, error) {
	switch {
	case len(data) > maxSize:
		return nil, fmt.Errorf("the file is larger than the limit of %dMB", maxSize>>20)
	case IsWorkbook(data):
		return r.readWorkbook(data, sheetName, isHeader)
	case bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")):
		return nil, errors.New("this is an old XLS workbook, or one with a password; save it as XLSX without a password")
	case sheetName != "":
		return nil, errors.New("this is not an XLSX workbook, so it has no sheets")
	default:
		return readText(string(r.ToUTF8(data)), isHeader)
	}
}

// add appends a row that lies below the header, unless it has no data.
func (t *Table) add(row Row) error {
	comment := isComment(strings.TrimSpace(row.Cell(0)))
	multiRowColumn := slices.IndexFunc(row.Cells, t.holdsRow)
	row.Cells = cleanAll(row.Cells)
	if !slices.ContainsFunc(row.Cells, isFilled) || slices.Equal(row.Cells, t.Header.Cells) {
		return nil
	}
	if len(t.Rows)+len(t.Comments) == maxRows {
		return &Error{row.Number, fmt.Sprintf("the table has more than the limit of %d rows", maxRows)}
	}
	if comment {
		t.Comments = append(t.Comments, row.Number)
		// No name starts with #, but a label or a description may.
		if !strings.EqualFold(t.Header.Cell(0), "name") && len(row.Cells) >= len(t.Header.Cells) && row.Cell(1) != "" {
			t.warn(row.Number, "the row starts with #, so it is skipped as a comment; "+
				"if it is a variable, put an apostrophe before the #")
		}
		return nil
	}
	if multiRowColumn >= 0 {
		t.warn(row.Number, "column "+ColumnName(multiRowColumn)+
			": the cell is in quotes over several lines, which look like rows; check for a stray quote")
	}
	t.Rows = append(t.Rows, row)
	return t.count(row.Number, row.Cells...)
}

func (t *Table) warn(row int, cause string) {
	const most = 10
	if len(t.Warnings) < most {
		t.Warnings = append(t.Warnings, Error{row, cause})
	}
}

// holdsRow reports whether a cell of a text file has a line break, and as many separators as a whole row.
// That is what a stray quote leaves when another one in a later row closes it.
func (t *Table) holdsRow(cell string) bool {
	return t.separator != 0 && strings.Contains(cell, "\n") &&
		strings.Count(cell, string(t.separator)) >= len(t.Header.Cells)-1
}

// count adds cells to the table's size, and checks the limits.
func (t *Table) count(row int, cells ...string) error {
	t.cells += len(cells)
	for _, cell := range cells {
		t.Size += len(cell) + 1
	}
	if t.cells > maxCells || t.Size > maxSize {
		return &Error{row, fmt.Sprintf("the table has more than the limit of %d cells or %dMB", maxCells, maxSize>>20)}
	}
	return nil
}

var failedFormula = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^#(N/A|NV|[A-Z/0]+[!?])$`)
})

// IsFailedFormula reports whether a cell is what a spreadsheet shows for a formula that failed, such as #REF!.
func IsFailedFormula(cell string) bool { return failedFormula().MatchString(cell) }

// isComment is false for a label such as "#3 pump".
func isComment(cell string) bool {
	rest, marked := strings.CutPrefix(cell, "#")
	return marked && (rest == "" || rest[0] < '0' || rest[0] > '9') && !IsFailedFormula(cell)
}

func isFilled(cell string) bool { return cell != "" }

func cleanAll(cells []string) []string {
	cleaned := make([]string, len(cells))
	for i, cell := range cells {
		cleaned[i] = clean(cell)
	}
	return cleaned
}

// clean removes what surrounds a cell's text: spaces, invisible characters and the apostrophe of Escape.
func clean(cell string) string {
	cell = strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' })
	if strings.HasPrefix(cell, "'") && needsEscape(cell) {
		return cell[1:]
	}
	return cell
}

// notPlainText matches what a spreadsheet would take for a formula, a number, a date or a truth value,
// and what Read would take for a comment.
var notPlainText = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`(?i)^[=+\-@#]|^[\d.]([\d.,:/ +\-e]*\d)? ?%?$|^(true|false)$|` +
		`^\d+[ \-/]?` + month + `$|^` + month + `[ \-/]?\d+$`)
})

const month = `(jan|feb|mar|march|apr|april|may|jun|june|jul|july|aug|sep|sept|oct|nov|dec)`

func needsEscape(text string) bool { return notPlainText().MatchString(strings.TrimLeft(text, "'")) }

// Escape returns a cell that a spreadsheet keeps as text, and that Read turns back into text.
// Where that is needed, it puts an apostrophe first.
func Escape(text string) string {
	if needsEscape(text) {
		return "'" + text
	}
	return text
}

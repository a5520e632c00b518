package sheet

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestAWorkbookThatExcelizeWroteIsReadAsTyped(t *testing.T) {
	cases := []struct {
		value        any
		format, want string
	}{
		{"Température\r\n1 < 2", "", "Température\r\n1 < 2"},
		{"007", "0.00%", "007"},
		{[]excelize.RichTextRun{{Text: "flow "}, {Text: "rate", Font: &excelize.Font{Bold: true}}}, "", "flow rate"},
		{true, "", "TRUE"},
		{false, "", "FALSE"},
		{0.125, "# ?/?", "0.125"},
		{-1234.5, "#,##0_);[Red](#,##0)", "-1234.5"},
		{123456, "0.00E+00", "123456"},
		{2.54, `0.0" m/s"`, "2.54"},
		{2.54, `0.0\ \h`, "2.54"},
		{3, "General", "3"},
		{3, "[$-409][Magenta]0", "3"},
		{0.025, "0.0 %", "2.5%"},
		{0.02, "0;0%", "0.02"},
		{2, `0"%"`, "2%"},
		{46143, "dd.mm", "2026-05-01"},
		{46143, "[$-407]mmm yy", "2026-05-01"},
		{46143.5, "d/m/yy h:mm", "2026-05-01 12:00:00"},
		{0.02, "[h]", "00:28:48"},
		{-1, "d", "-1 (a date)"},
	}
	book := excelize.NewFile()
	succeed := func(err error) { must(0, err) }
	succeed(book.SetSheetRow("Sheet1", "A1", &[]string{"name", "value"}))
	for i, c := range cases {
		cell := "B" + strconv.Itoa(i+2)
		if runs, rich := c.value.([]excelize.RichTextRun); rich {
			succeed(book.SetCellRichText("Sheet1", cell, runs))
		} else {
			succeed(book.SetCellValue("Sheet1", cell, c.value))
		}
		if c.format != "" {
			succeed(book.SetCellStyle("Sheet1", cell, cell, must(book.NewStyle(&excelize.Style{CustomNumFmt: &c.format}))))
		}
	}
	must(book.NewSheet("Hidden"))
	succeed(book.SetSheetRow("Hidden", "A1", &[]string{"name", "value"}))
	succeed(book.SetSheetVisible("Hidden", false))

	table, err := read(must(book.WriteToBuffer()).Bytes(), "")
	if err != nil || len(table.Rows) != len(cases) {
		t.Fatal(outcome(table, err))
	}
	for i, c := range cases {
		if got := table.Rows[i].Cell(1); got != c.want {
			t.Errorf("%v in the format %q is read as %q, want %q", c.value, c.format, got, c.want)
		}
	}
}

func TestPublicWorkbooksAreReadAsExcelizeReadsThem(t *testing.T) {
	files := must(filepath.Glob(filepath.Join(os.Getenv("FIELDBRIDGE_CORPUS"), "tag-lists", "*.xlsx")))
	if len(files) == 0 {
		t.Skip("FIELDBRIDGE_CORPUS names no folder with workbooks in tag-lists")
	}
	for _, file := range files {
		data := must(os.ReadFile(file))
		theirs := must(excelize.OpenReader(bytes.NewReader(data)))
		ours := must(openWorkbook(must(new(Reader).openArchive(data))))
		for _, entry := range ours.sheets {
			want := must(theirs.GetRows(entry.Name, excelize.Options{RawCellValue: true}))
			ours.formats = nil // the stored numbers are compared
			got := make([][]string, len(want))
			for _, stored := range must(ours.readSheet(entry)).Rows {
				if row := must(ours.readRow(stored)); len(row.Cells) > 0 {
					got[row.Number-1] = row.Cells
				}
			}
			same := func(a, b []string) bool {
				return strings.TrimRight(strings.Join(a, "|"), "|") == strings.TrimRight(strings.Join(b, "|"), "|")
			}
			if !slices.EqualFunc(got, want, same) {
				t.Errorf("%s: the sheet %q differs", file, entry.Name)
			}
		}
	}
}

package sheet

import (
	"archive/zip"
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func read(data []byte, sheetName string) (*Table, error) {
	r := Reader{ToUTF8: func(data []byte) []byte { return data }}
	return r.Read(data, sheetName, func(cells []string) bool { return len(cells) > 1 && cells[0] == "name" })
}

// outcome returns a table's rows as "2:a|b 3:c|d", or the error.
func outcome(t *Table, err error) string {
	if err != nil {
		return err.Error()
	}
	var rows []string
	for _, row := range t.Rows {
		rows = append(rows, fmt.Sprintf("%d:%s%s", row.Number, strings.Join(row.Cells, "|"), t.Misaligned(row)))
	}
	return strings.Join(rows, " ")
}

func TestText(t *testing.T) {
	for _, c := range [][2]string{
		{"name,unit\na,V", "2:a|V"},
		{"A \"title, with; everything\n\nname;unit\n;\n a ; V,x \n", "5:a|V,x"},
		{"sep=|\nname|unit\n# off|V\nname|unit\nb|3\" pipe\n", `5:b|3" pipe`},
		{"name\tunit\n\"a\nb\"\t \"\"\"x\"\"\"\nc\t\n", "2:a\nb|\"x\" 3:c|"},
		{"name,unit\n#REF!,V\n'#a,'=x\n#3 pump,A", "2:#REF!|V 3:#a|=x 4:#3 pump|A"},
		{"name,unit\na,\"V\nb,A\n", "row 2: column B: a quote is not closed"},
		{"name,unit\na,\"V\nb,\"A\"\n", "row 2: column B: a quote is not closed, or text follows"},
		{"name,scale\na,0,5", "2:a|0|5column C: the cell has no header"},
		{"name,scale,unit\na,1,V\nb,0,5,", "2:a|1|V 3:b|0|5|the row has 4 cells"},
		{"name,unit\na" + strings.Repeat(",x", maxColumns), "row 2: the row has more than the limit of 256 columns"},
		{"name,unit\n" + strings.Repeat("a\n", maxRows+1), "row 100002: the table has more than the limit"},
		{"name,unit\n" + strings.Repeat("a", maxCellSize+1), "row 2: column A: the cell is longer"},
		{strings.Repeat("a", maxSize+1), "the file is larger"},
		{"a,b\n", "no header row"},
	} {
		if got := outcome(read([]byte(c[0]), "")); !strings.HasPrefix(got, c[1]) {
			t.Errorf("%.60q gives %.200q, want %q", c[0], got, c[1])
		}
	}
}

func TestANumberWithTwoReadingsNeedsTheOthersToSettleIt(t *testing.T) {
	for text, want := range map[string]string{
		"name;n\na;0,125":           "0.125",
		"name;n\na;2,5 s":           "2.5 s",
		"name;n\na;1,500":           "",
		"name;n\na;1,500\nb;0,5":    "1.500",
		"name;n\na;1.500":           "",
		"name;n\na;1.500\nb;0.5":    "1.500",
		"name,n\na,1.500":           "1.500",
		"name\tn\na\t1.500\nb\t0,5": "",
	} {
		table, err := read([]byte(text), "")
		if err != nil {
			t.Fatal(err)
		}
		got, err := table.Decimals(1).WithPoint(table.Rows[0].Cell(1))
		if got != want || (err != nil) != (want == "") {
			t.Errorf("%q gives %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestEscapedCellsStayTextAndReadBack(t *testing.T) {
	for _, text := range []string{"=1+1", "+x", "-x", "@x", "#1", "007", "1-2", "1e5", "TRUE", "Mar-1", "'=x"} {
		if cell := Escape(text); cell != "'"+text || clean(cell) != text {
			t.Errorf("%q is written as %q and read as %q", text, cell, clean(cell))
		}
	}
	for _, text := range []string{"Marker", "1_volts", "%", "'tis", ""} {
		if Escape(text) != text || clean(text) != text {
			t.Errorf("%q is changed", text)
		}
	}
}

// workbookOf packs sheets, given as the contents of their XML, under the names S1, S2 and so on.
// Style 1 is a percentage, 2 a date, and 3 a whole number.
func workbookOf(sheets ...string) []byte {
	const (
		main      = ` xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"`
		relations = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
		start     = `<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">`
	)
	var packed bytes.Buffer
	files := zip.NewWriter(&packed)
	add := func(name, contents string) {
		file, _ := files.Create(name)
		fmt.Fprint(file, contents)
	}
	var names, targets string
	for i, contents := range sheets {
		names += fmt.Sprintf(`<sheet name="S%d" sheetId="%[1]d" r:id="r%[1]d"/>`, i+1)
		targets += fmt.Sprintf(`<Relationship Id="r%d" Target="worksheets/sheet%[1]d.xml"/>`, i+1)
		add(fmt.Sprintf("xl/worksheets/sheet%d.xml", i+1), "<worksheet"+main+">"+contents+"</worksheet>")
	}
	add("_rels/.rels",
		start+`<Relationship Type="`+relations+`/officeDocument" Target="xl/workbook.xml"/></Relationships>`)
	add("xl/workbook.xml", "<workbook"+main+` xmlns:r="`+relations+`"><sheets>`+names+"</sheets></workbook>")
	add("xl/_rels/workbook.xml.rels", start+targets+"</Relationships>")
	add("xl/styles.xml", "<styleSheet"+main+`><cellXfs><xf numFmtId="0"/><xf numFmtId="9"/><xf numFmtId="14"/>`+
		`<xf numFmtId="1"/></cellXfs></styleSheet>`)
	files.Close()
	return packed.Bytes()
}

// declaring returns an archive whose directory says that it unpacks to size bytes.
func declaring(size uint64) []byte {
	var packed bytes.Buffer
	files := zip.NewWriter(&packed)
	_, _ = files.CreateRaw(&zip.FileHeader{Name: "xl/styles.xml", Method: zip.Deflate, UncompressedSize64: size})
	files.Close()
	return packed.Bytes()
}

func withHeader(rows string) string {
	return `<sheetData><row r="2"><c t="str"><v>name</v></c><c t="str"><v>n</v></c></row>` + rows + "</sheetData>"
}

func TestWorkbook(t *testing.T) {
	one := withHeader(`<row><c><v>1</v></c></row>`)
	for _, c := range []struct {
		data        []byte
		sheet, want string
	}{
		{workbookOf("<sheetData/>", one), "", "3:1"},
		{workbookOf(one, one), "", `the sheets ["S1" "S2"] each hold a list`},
		{workbookOf(one, withHeader(`<row r="9"><c><v>2</v></c></row>`)), "s2", "9:2"},
		{workbookOf(one), "S9", `there is no sheet "S9"`},
		{workbookOf(withHeader(`<row><c s="1"><v>0.025</v></c><c s="3"><v>0.125</v></c></row>`)), "", "3:2.5%|0.125"},
		{workbookOf(withHeader(`<row><c s="2"><v>45413</v></c></row>`)), "", "3:2024-05-01"},
		{workbookOf(withHeader(`<row><c r="A3"><f>1/10</f><v>0.1</v></c></row>`)), "", "3:0.1"},
		{workbookOf(withHeader(`<row><c r="A3"><f>1/10</f><v/></c></row>`)), "", `the formula in cell "A3" has no`},
		{workbookOf(withHeader(`<row><c><v>1</v></c><c><v>7</v></c></row><row><c><v>2</v></c></row>`) +
			`<mergeCells><mergeCell ref="$B$3:b4"/></mergeCells>`), "", "3:1|7 4:2|7"},
		{workbookOf(withHeader(`<row><c><v>1</v></row>`)), "", "this is not an XLSX workbook, or it is damaged"},
		{workbookOf(withHeader(`<row r="3"><c r="XFD3"><v>1</v></c></row>`)), "", "row 3: the row has more than"},
		{workbookOf(withHeader(`<row><c t="s"><v>0</v></c></row>`)), "", "this is not an XLSX"},
		{workbookOf(withHeader(`<row><c r="B3"><v>1</v></c><c r="A3"><v>2</v></c></row>`)), "", "this is not an XLSX"},
		{workbookOf(withHeader(`<row r="1"><c><v>1</v></c></row>`)), "", "this is not an XLSX"},
		{workbookOf(withHeader(`<row><c t="inlineStr"><is><t>a_x0020_b_x005F_x0020_</t><rPh><t>x</t></rPh></is>` +
			`</c></row>`)), "", "3:a b_x0020_"},
		{declaring(1), "", "this is a ZIP archive but not an XLSX workbook"},
		{declaring(maxUnpacked + 1), "", "the workbook unpacks to more than the limit"},
		{workbookOf(slices.Repeat([]string{""}, maxSheets+1)...), "", "the workbook has more than the limit"},
	} {
		if got := outcome(read(c.data, c.sheet)); !strings.HasPrefix(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add("title\nname;unit\n\"a\"\"\";0,5\n")
	f.Fuzz(func(t *testing.T, text string) { checkRowsAscend(t, []byte(text)) })
}

func FuzzWorkbook(f *testing.F) {
	f.Add(withHeader(`<row r="4"><c r="B4" s="1"><v>1</v></c></row>`) + `<mergeCell ref="B4:B5"/>`)
	f.Fuzz(func(t *testing.T, contents string) { checkRowsAscend(t, workbookOf(contents)) })
}

func checkRowsAscend(t *testing.T, data []byte) {
	table, err := read(data, "")
	if err != nil {
		return
	}
	previous := table.Header.Number
	for _, row := range table.Rows {
		if row.Number <= previous || len(row.Cells) > maxColumns {
			t.Fatalf("after row %d comes %v", previous, row)
		}
		previous = row.Number
	}
}

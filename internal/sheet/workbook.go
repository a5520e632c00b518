package sheet

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A workbook is an archive with what all its sheets have in common.
type workbook struct {
	*archive
	sheets        []sheetEntry
	relationships []relationship
	sharedStrings []string
	// formats has the number format of each cell style.
	formats []numberFormat
	// from1904 says that dates count from 1904 and not from 1900, as in files from old Macs.
	from1904 bool
	// recalculates says that the workbook asks for all its formulas to be calculated when it is opened.
	recalculates bool
}

type sheetEntry struct {
	Name         string `xml:"name,attr"`
	State        string `xml:"state,attr"`
	Relationship string `xml:"id,attr"`
}

func (r *Reader) readWorkbook(data []byte, sheetName string, isHeader func([]string) bool) (*Table, error) {
	a, err := r.openArchive(data)
	if err != nil {
		return nil, err
	}
	book, err := openWorkbook(a)
	if err != nil {
		return nil, err
	}
	sheet, err := book.chooseSheet(sheetName, isHeader)
	if err != nil {
		return nil, err
	}
	return sheet.table(isHeader)
}

func openWorkbook(a *archive) (*workbook, error) {
	if !a.has("/_rels/.rels") {
		return nil, errNoWorkbook
	}
	roots, err := a.relationshipsOf("/")
	if err != nil {
		return nil, err
	}
	name := targetOfType(roots, "officeDocument")
	main, err := decodePart[struct {
		Sheets     []sheetEntry `xml:"sheets>sheet"`
		Properties struct {
			From1904 bool `xml:"date1904,attr"`
		} `xml:"workbookPr"`
		Calculation struct {
			OnLoad bool `xml:"fullCalcOnLoad,attr"`
		} `xml:"calcPr"`
	}](a, name)
	switch {
	case err != nil:
		return nil, err
	case len(main.Sheets) == 0:
		return nil, errNoWorkbook
	case len(main.Sheets) > maxSheets:
		return nil, errTooComplex
	}
	b := &workbook{
		archive: a, sheets: main.Sheets, from1904: main.Properties.From1904, recalculates: main.Calculation.OnLoad,
	}
	b.relationships, err = a.relationshipsOf(name)
	if err == nil {
		err = b.readSharedStrings()
	}
	if err == nil {
		err = b.readFormats()
	}
	return b, err
}

func (b *workbook) readSharedStrings() error {
	name := cmp.Or(targetOfType(b.relationships, "sharedStrings"), "/xl/sharedStrings.xml")
	if !b.has(name) {
		return nil
	}
	part, err := decodePart[struct {
		Strings []richText `xml:"si"`
	}](b.archive, name)
	for _, text := range part.Strings {
		b.sharedStrings = append(b.sharedStrings, text.String())
	}
	return err
}

// chooseSheet returns the sheet that is wanted, or else the only visible one that has a header.
func (b *workbook) chooseSheet(wanted string, isHeader func([]string) bool) (chosen *worksheet, err error) {
	var names, withHeader []string
	failure := ErrNoHeader
	for _, entry := range b.sheets {
		names = append(names, entry.Name)
		if wanted != "" && strings.EqualFold(entry.Name, wanted) {
			return b.readSheet(entry)
		}
		if wanted != "" || entry.State != "" && entry.State != "visible" {
			continue
		}
		sheet, err := b.readSheet(entry)
		if err != nil {
			return nil, err
		}
		if _, _, err := sheet.findHeader(isHeader); err == nil {
			chosen, withHeader = sheet, append(withHeader, entry.Name)
		} else if !errors.Is(err, ErrNoHeader) {
			failure = err
		}
	}
	switch {
	case wanted != "":
		return nil, fmt.Errorf("there is no sheet %.40q; the sheets are %.40q", wanted, names)
	case len(withHeader) == 0:
		return nil, failure
	case len(withHeader) > 1:
		return nil, fmt.Errorf("the sheets %.40q each hold a list; put # and the name of one after the file's name",
			withHeader)
	default:
		return chosen, nil
	}
}

func (b *workbook) readSheet(entry sheetEntry) (*worksheet, error) {
	i := slices.IndexFunc(b.relationships, func(r relationship) bool { return r.ID == entry.Relationship })
	if i < 0 {
		return nil, damaged(fmt.Errorf("its sheet %s is missing", entry.Name))
	}
	sheet, err := decodePart[worksheet](b.archive, b.relationships[i].Target)
	if err != nil {
		return nil, err
	}
	sheet.book = b
	return &sheet, sheet.numberRows()
}

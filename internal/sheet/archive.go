package sheet

import (
	"archive/zip"
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
)

// An XLSX file is a ZIP archive of XML parts (ECMA-376). This package reads the few parts that hold
// cells by itself, because excelize fills over a megabyte of tables in every process that links it.
// The tests compare the two.

// Limits of one workbook.
const (
	maxUnpacked      = 64 << 20
	maxUnpackedInAll = 256 << 20 // by one Reader
	maxParts         = 4096
	maxSheets        = 256
	maxElements      = 2_000_000
)

var (
	errTooComplex = fmt.Errorf("the workbook has more than the limit of %d parts, %d sheets or %d XML elements; "+
		"save the list as CSV", maxParts, maxSheets, maxElements)
	errNoWorkbook = errors.New("this is a ZIP archive but not an XLSX workbook; save the list as XLSX or CSV")
)

func damaged(cause error) error {
	return fmt.Errorf("this is not an XLSX workbook, or it is damaged: %.200q", cause.Error())
}

// An archive decodes the parts of one workbook, within the limits.
type archive struct {
	parts    map[string]*zip.File // by partKey
	elements int
}

// partKey returns a part's name in one spelling. Programs differ in letter case and in their slashes.
func partKey(name string) string {
	return strings.ToLower(path.Clean("/" + strings.ReplaceAll(name, `\`, "/")))
}

func (r *Reader) openArchive(data []byte) (*archive, error) {
	files, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return nil, damaged(err)
	}
	if len(files.File) > maxParts {
		return nil, errTooComplex
	}
	a := &archive{parts: map[string]*zip.File{}}
	var size uint64 // package zip refuses a file that unpacks to more than it declares
	for _, file := range files.File {
		size += min(file.UncompressedSize64, maxUnpacked+1)
		a.parts[partKey(file.Name)] = file
	}
	if size > maxUnpacked {
		return nil, fmt.Errorf("the workbook unpacks to more than the limit of %dMB", maxUnpacked>>20)
	}
	r.unpacked += size
	if r.unpacked > maxUnpackedInAll {
		return nil, fmt.Errorf("the workbooks unpack to more than the limit of %dMB in all", maxUnpackedInAll>>20)
	}
	return a, nil
}

func (a *archive) has(name string) bool { return a.parts[partKey(name)] != nil }

// decodePart returns a part as a struct with xml tags.
func decodePart[T any](a *archive, name string) (part T, err error) {
	if !a.has(name) {
		return part, damaged(fmt.Errorf("its part %s is missing", name))
	}
	contents, err := a.parts[partKey(name)].Open()
	if err != nil {
		return part, damaged(err)
	}
	defer contents.Close()
	err = xml.NewTokenDecoder(elementCounter{xml.NewDecoder(contents), &a.elements}).Decode(&part)
	if err == nil {
		_, err = io.Copy(io.Discard, contents) // package zip compares the checksum only at the end
	}
	if err != nil && !errors.Is(err, errTooComplex) {
		err = damaged(err)
	}
	return part, err
}

// An elementCounter passes on XML tokens until the workbook has had maxElements.
type elementCounter struct {
	decoder *xml.Decoder
	count   *int
}

func (c elementCounter) Token() (xml.Token, error) {
	token, err := c.decoder.RawToken()
	if _, starts := token.(xml.StartElement); starts {
		*c.count++
	}
	if *c.count > maxElements {
		return nil, errTooComplex
	}
	return token, err
}

// A relationship leads from one part to another.
type relationship struct {
	ID     string `xml:"Id,attr"`
	Type   string `xml:"Type,attr"`
	Target string `xml:"Target,attr"`
}

// relationshipsOf returns the relationships of a part, or of the archive itself for "/".
// Each Target is a part's whole name.
func (a *archive) relationshipsOf(name string) ([]relationship, error) {
	folder, file := path.Split(name)
	part, err := decodePart[struct{ Relationship []relationship }](a, folder+"_rels/"+file+".rels")
	for i, r := range part.Relationship {
		if !path.IsAbs(r.Target) {
			part.Relationship[i].Target = path.Join(folder, r.Target)
		}
	}
	return part.Relationship, err
}

// targetOfType returns the part whose relationship has a type that ends in the given word, or "".
func targetOfType(relationships []relationship, word string) string {
	for _, r := range relationships {
		if path.Base(r.Type) == word {
			return r.Target
		}
	}
	return ""
}

package sheet

import (
	"cmp"
	"math"
	"strconv"
	"strings"
	"time"
)

// A numberFormat says what a cell's format makes of the number that is stored in it.
type numberFormat uint8

const (
	plainNumber numberFormat = iota
	percentage               // 2% is stored as 0.02
	percentSign              // 2% is stored as 2, and the format only adds the sign
	dateOrTime               // stored as a count of days
)

func (b *workbook) readFormats() error {
	name := cmp.Or(targetOfType(b.relationships, "styles"), "/xl/styles.xml")
	if !b.has(name) {
		return nil
	}
	type format struct {
		ID   int    `xml:"numFmtId,attr"`
		Code string `xml:"formatCode,attr"`
	}
	part, err := decodePart[struct {
		Custom []format `xml:"numFmts>numFmt"`
		Styles []format `xml:"cellXfs>xf"`
	}](b.archive, name)
	custom := map[int]numberFormat{}
	for _, f := range part.Custom {
		custom[f.ID] = customFormat(f.Code)
	}
	for _, style := range part.Styles {
		kind, isCustom := custom[style.ID]
		if !isCustom {
			kind = builtInFormat(style.ID)
		}
		b.formats = append(b.formats, kind)
	}
	return err
}

// builtInFormat follows the table in ECMA-376 part 1, 18.8.30, with its East Asian and Thai formats.
func builtInFormat(id int) numberFormat {
	switch {
	case id == 9, id == 10, id == 67, id == 68:
		return percentage
	case id >= 14 && id <= 22, id >= 27 && id <= 36, id >= 45 && id <= 47, id >= 50 && id <= 58, id >= 71 && id <= 81:
		return dateOrTime
	default:
		return plainNumber
	}
}

// customFormat classifies a format code, such as 0.0" bar" or dd.mm.yyyy.
func customFormat(code string) numberFormat {
	var symbols, literals string
	for rest := strings.ToLower(code[:min(len(code), 256)]); rest != ""; { // a spreadsheet allows 255 characters
		first, text := rest[0], ""
		rest = rest[1:]
		switch first {
		case ';': // the rest is for negative numbers, zero and text
			rest = ""
		case '"':
			text, rest, _ = strings.Cut(rest, `"`)
			literals += text
		case '\\', '_', '*': // each takes the next character as text
			text = rest[:min(1, len(rest))]
			literals, rest = literals+text, rest[len(text):]
		case '[': // a colour, a condition or a language, or else an elapsed time such as [h]
			text, rest, _ = strings.Cut(rest, "]")
			if strings.Trim(text, "hms") == "" {
				symbols += text
			}
		default:
			symbols += string(first)
		}
	}
	switch {
	case strings.ContainsAny(symbols, "ymdhs"):
		return dateOrTime
	case strings.Contains(symbols, "%"):
		return percentage
	case strings.Contains(literals, "%"):
		return percentSign
	default:
		return plainNumber
	}
}

// asTyped returns what the user typed into a cell that stores a number. The stored number is exact, where
// the shown one may be rounded. But what a spreadsheet took for a date must not pass for a number.
func (f numberFormat) asTyped(stored string, from1904 bool) string {
	const digits = 15 // a spreadsheet's precision
	number, err := strconv.ParseFloat(stored, 64)
	switch {
	case err != nil || f == plainNumber:
		return stored
	case f == percentage:
		return strconv.FormatFloat(100*number, 'g', digits, 64) + "%"
	case f == percentSign:
		return stored + "%"
	}
	const secondsInADay, lastDay = 24 * 60 * 60, 2_958_465
	if !(number >= 0 && number <= lastDay) {
		return stored + " (a date)"
	}
	epoch := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
	if from1904 {
		epoch = time.Date(1904, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	moment := time.Unix(epoch.Unix()+int64(math.Round(number*secondsInADay)), 0).UTC()
	switch {
	case number < 1:
		return moment.Format(time.TimeOnly)
	case number == math.Trunc(number):
		return moment.Format(time.DateOnly)
	default:
		return moment.Format(time.DateTime)
	}
}

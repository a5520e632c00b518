package text

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

// defaultAllow leaves out what instruments use to separate commands and arguments, such as ; , and quotes.
const defaultAllow = `[A-Za-z0-9 ._+-]*`

var placeholder = lazy.Regexp(`\{value(?::(\+?\d{0,2}(?:\.\d{1,2})?[dxXfeE]))?\}`)

// A template makes the line of a write or a call.
type template struct {
	spelling      // its valueType is 0 if the line has no value
	before, after string
	verb          string // for fmt, or empty for the shortest exact form
	allow         *regexp.Regexp
}

func compileTemplate(text, allow string, s spelling) (*template, error) {
	t := &template{spelling: s, before: text}
	place := placeholder().FindStringSubmatchIndex(text)
	if place != nil {
		t.before, t.after = text[:place[0]], text[place[1]:]
		if place[2] >= 0 {
			t.verb = "%" + text[place[2]:place[3]]
		}
	}
	integer := s.valueType.Numeric() && s.valueType < core.Float32
	switch {
	case strings.Contains(t.before, "{value") || strings.Contains(t.after, "{value"):
		return nil, errors.New("write {value} once, or with a format as in {value:.2f}, {value:05d} or {value:04X}")
	case place == nil && s.valueType != 0:
		return nil, errors.New("it needs {value} where the value goes")
	case place != nil && s.valueType == 0:
		return nil, errors.New("{value} needs the method's argument type")
	case t.verb != "" && (!s.valueType.Numeric() || integer != strings.ContainsAny(t.verb, "dxX")):
		return nil, errors.New("the formats d, x and X are for integers, and f, e and E are for floats")
	case s.Notation == "degrees_minutes" && place != nil:
		return nil, errors.New("degrees_minutes can only be read")
	}
	if t.verb == "" && s.Notation == "hex" {
		t.verb = "%X"
	}
	if t.verb != "" {
		t.Notation = "decimal"
	}
	if strings.ContainsAny(t.verb, "xX") {
		t.Notation = "hex"
	}
	if s.valueType != core.String {
		return t, nil
	}
	var err error
	t.allow, err = regexp.Compile(`^(?:` + cmp.Or(allow, defaultAllow) + `)$`)
	return t, err
}

// fill returns the line for a value, and the value as the device will read it, after any rounding.
func (t *template) fill(value core.Value) (text string, sent core.Value, err error) {
	if t.valueType == 0 {
		return t.before, value, nil
	}
	spelt := t.spell(value, t.verb)
	switch {
	case t.valueType == core.String && (!utf8.ValidString(spelt) || strings.ContainsFunc(spelt, unicode.IsControl)):
		err = errors.New("the value holds a control character")
	case t.valueType == core.String && !t.allow.MatchString(spelt):
		err = errors.New("the value holds characters that could start another command; see the setting allow")
	case t.verb != "":
		value, err = t.parse("", spelt)
	}
	return t.before + spelt + t.after, value, err
}

// spell writes a value with a verb of package fmt, or in its shortest exact form if verb is empty.
func (s spelling) spell(value core.Value, verb string) string {
	var text string
	switch value.Kind {
	case core.KindString:
		return string(value.Data)
	case core.KindBool:
		if value.Bits != 0 {
			return cmp.Or(s.TrueText, "1")
		}
		return cmp.Or(s.FalseText, "0")
	case core.KindInt:
		return fmt.Sprintf(cmp.Or(verb, "%d"), int64(value.Bits))
	case core.KindUint:
		return fmt.Sprintf(cmp.Or(verb, "%d"), value.Bits)
	case core.KindFloat32:
		text = strconv.FormatFloat(value.Float(), 'f', -1, 32)
	default:
		text = strconv.FormatFloat(value.Float(), 'f', -1, 64)
	}
	if verb != "" {
		text = fmt.Sprintf(verb, value.Float())
	}
	if s.decimalComma {
		text = strings.Replace(text, ".", ",", 1)
	}
	return text
}

package settings

import (
	"fmt"
	"reflect"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/spelling"
)

// nearest returns the valid word that a user most likely mistyped, or "" if none is close.
func nearest(word string, valid []string) string {
	const longest = 64
	if len(word) > longest {
		return ""
	}
	word = strings.ToLower(strings.TrimSpace(word))
	best, least := "", max(1, (utf8.RuneCountInString(word)+1)/3)+1
	for _, candidate := range valid {
		if distance := spelling.Distance(word, candidate); distance < least {
			best, least = candidate, distance
		}
	}
	if best != "" {
		return best
	}
	for _, candidate := range valid {
		oneStartsTheOther := strings.HasPrefix(word, candidate) || strings.HasPrefix(candidate, word)
		if oneStartsTheOther && min(len(word), len(candidate)) >= 4 {
			return candidate
		}
	}
	return ""
}

// likelyKeyword returns the keyword that a user most likely meant, or "". It never guesses a
// number: whoever followed a guess of uint64 for uint48 would get wrong values and no error.
func likelyKeyword(word string, keywords []string) string {
	if a, found := adviceOn(word, keywordAdvice, keywords); found {
		if a.related {
			return ""
		}
		return a.word
	}
	digitsOf := func(text string) string {
		return strings.Join(strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsDigit(r) }), "")
	}
	var sameDigits []string
	for _, keyword := range keywords {
		if digitsOf(keyword) == digitsOf(word) {
			sameDigits = append(sameDigits, keyword)
		}
	}
	return nearest(word, sameDigits)
}

// unknownKeyword says what to write in place of a word that is none of the keywords.
func unknownKeyword(word string, keywords []string) mistake {
	all := "use one of " + strings.Join(keywords, ", ")
	if a, _ := adviceOn(word, keywordAdvice, keywords); a.related {
		return mistake("is not known; " + a.text + "; " + all)
	} else if a.text != "" {
		return mistake("is not known; " + a.text)
	}
	if likely := likelyKeyword(word, keywords); likely != "" {
		return mistake(fmt.Sprintf("is not known (did you mean %q?); %s", likely, all))
	}
	return mistake("is not known; " + all)
}

var (
	byteDotBit     = lazy.Regexp(`^(\d{1,4})\.([0-7])$`)
	fraction       = lazy.Regexp(`^-?[\d.]+ ?/ ?[\d.]+$`)
	numberWithUnit = lazy.Regexp(`^-?[\d.]*\d ?[\pL°%][\pL°%/]*$`)
	windowsName    = lazy.Regexp(`^(?i:(?:\\\\\.\\)?COM\d+:?$|[a-z]:[\\/])`)
)

// betterMistake replaces the general complaint about a value where its form shows what the user
// had in mind. The result may repeat a part of the text.
func (f *field) betterMistake(text string, t reflect.Type, general error) error {
	text = strings.TrimSpace(text)
	zero := reflect.Zero(t)
	_, isHex := f.asBareHex(text, t)
	switch parts := byteDotBit().FindStringSubmatch(text); {
	case isHex:
		return mistake("looks like hex, which needs 0x before it: write 0x" + text)
	case f.key == "byte" && parts != nil:
		return mistake(fmt.Sprintf("is a PLC's byte and bit; write byte: %s, bit: %s", parts[1], parts[2]))
	case t == durationType && strings.HasSuffix(strings.ToLower(text), "hz"):
		return mistake("is a frequency; write the time between two, as 100ms for 10 Hz")
	case f.percent:
		return general
	case zero.CanFloat() && fraction().MatchString(text):
		return mistake("is a fraction; write it as a decimal, as 0.1")
	case zero.CanFloat() && numberWithUnit().MatchString(text):
		return mistake("has a unit; write the number alone")
	default:
		return general
	}
}

// doubt returns a warning about text that is valid, and was read as v, but probably does not
// say what the user meant. It returns "" for any other text.
func (f *field) doubt(text string, v reflect.Value) string {
	if hex, ok := f.asBareHex(text, v.Type()); ok && !hex.Equal(v) {
		return fmt.Sprintf("is read as %d, which is 0x%[1]X; if the digits are hex, write 0x%X",
			v.Interface(), hex.Interface())
	}
	switch {
	case f.key == "byte" && strings.Contains(text, ".") && byteDotBit().MatchString(text):
		return fmt.Sprintf("is read as the whole of byte %d; for its bit 0, add bit: 0", v.Interface())
	case (f.path || f.endpoint) && windowsName().MatchString(text):
		return "is a name from Windows; here a serial port is like /dev/ttyUSB0, and a file like /etc/fieldbridge/a.dbc"
	default:
		return ""
	}
}

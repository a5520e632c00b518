package settings

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"unicode"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/numeral"
)

// errOverflow says that a number does not fit its Go type. field.rangeOf puts that into words.
var errOverflow = errors.New("overflow")

var (
	decimalComma = lazy.Regexp(`^[-+]?[\d.]*\d,\d`)
	hexDigits    = lazy.Regexp(`^[[:xdigit:]]{1,16}$`)

	// Manuals write hex as 181h or $181. Only a setting tagged hex takes those, since 24h can be a time.
	markedHex = lazy.Regexp(`^ *(?:([[:xdigit:]]+) ?[hH]|\$([[:xdigit:]]+)) *$`)

	// A rate is written as 250k, 115.2 kBaud, 1 Mbit/s or 1.56MHz. Bytes a second are left out on purpose.
	rateWithUnit = lazy.Regexp(`^(\d+(?:\.\d+)?) ?([kKmM])?(?:b/s|(?i:bit/s|bits/s|bit|bps|baud|bd|hz))?$`)
)

// plainASCII undoes what word processors and East Asian keyboards do to spaces, signs, digits and letters.
func plainASCII(text string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case '！' <= r && r <= '～': // the full-width forms of ASCII
			return r - '！' + '!'
		case r == '−':
			return '-'
		case unicode.IsSpace(r):
			return ' '
		default:
			return r
		}
	}, text)
}

// isPlainDecimal reports whether text is only digits, without a leading zero.
func isPlainDecimal(text string) bool {
	return text != "" && text[0] != '0' && !strings.ContainsFunc(text, func(r rune) bool { return r < '0' || r > '9' })
}

func parseInteger(text string, v reflect.Value) error {
	number, ok := numeral.Whole(text)
	switch {
	case !ok:
		return mistake("is not a whole number; write it as 385, or in hex as 0x181")
	case v.CanInt() && number.IsInt64() && !v.OverflowInt(number.Int64()):
		v.SetInt(number.Int64())
	case v.CanUint() && number.IsUint64() && !v.OverflowUint(number.Uint64()):
		v.SetUint(number.Uint64())
	default:
		return errOverflow
	}
	return nil
}

func parseFloat(text string, v reflect.Value) error {
	number, err := strconv.ParseFloat(text, v.Type().Bits())
	if err != nil {
		whole, ok := numeral.Whole(text)
		if !ok {
			return mistake("is not a number")
		}
		number, _ = whole.Float64()
	}
	if math.IsNaN(number) || math.IsInf(number, 0) {
		return mistake("is not a finite number")
	}
	v.SetFloat(number)
	return nil
}

// rangeOf puts errOverflow into words, with the field's bounds where it has them.
func (f *field) rangeOf(t reflect.Type) error {
	least, most := "0", strconv.FormatUint(math.MaxUint64>>(64-t.Bits()), 10)
	if reflect.Zero(t).CanInt() {
		limit := int64(math.MaxInt64) >> (64 - t.Bits())
		least, most = strconv.FormatInt(-limit-1, 10), strconv.FormatInt(limit, 10)
	}
	if f.min.IsValid() {
		least = f.min.text
	}
	if f.max.IsValid() {
		most = f.max.text
	}
	return mistake(fmt.Sprintf("is out of range: it must be from %s to %s", least, most))
}

// withoutRateUnit returns a rate such as 250 kbit/s as a plain number, and any other text as it is.
func withoutRateUnit(text string) string {
	parts := rateWithUnit().FindStringSubmatch(strings.TrimSpace(plainASCII(text)))
	if parts == nil {
		return text
	}
	return parts[1] + map[string]string{"k": "e3", "m": "e6"}[strings.ToLower(parts[2])]
}

// asBareHex returns what text would be worth as hex digits with no 0x before them, if that would
// be a valid value of the field. A plain decimal number, such as 181, is never taken for hex.
func (f *field) asBareHex(text string, t reflect.Type) (value reflect.Value, ok bool) {
	text = strings.TrimSpace(text)
	if !f.hex || isPlainDecimal(text) || !hexDigits().MatchString(text) {
		return value, false
	}
	value = reflect.New(t).Elem()
	return value, parseInteger("0x"+text, value) == nil && f.checkBounds(value) == nil
}

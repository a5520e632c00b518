package settings

import (
	"encoding"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

// A mistake is the end of a sentence about a value, such as "is not a number". The decoder puts the
// value before it, or leaves the value out if it is secret.
type mistake string

func (m mistake) Error() string { return string(m) }

const (
	errComma    = mistake("has a comma; write decimals with a point, as 0.5, and no thousands separator")
	errNoUnit   = mistake("has no unit; write a duration with one, as 500us, 100ms, 2s, 5m or 1h")
	errDuration = mistake("is not a duration; write a number and a unit, as 500us, 100ms, 2s, 5m or 1h")
)

// parseScalar sets v from text.
func parseScalar(text string, v reflect.Value) error {
	if v.Kind() == reflect.String && !readsText(v.Type()) {
		v.SetString(text)
		return nil
	}
	text = strings.TrimSpace(text)
	err := parseTyped(text, v)
	if err != nil && (v.CanInt() || v.CanUint() || v.CanFloat()) && decimalComma().MatchString(text) {
		return errComma
	}
	return err
}

func parseTyped(text string, v reflect.Value) error {
	switch {
	case readsText(v.Type()):
		return v.Addr().Interface().(encoding.TextUnmarshaler).UnmarshalText([]byte(plainASCII(text)))
	case v.Type() == durationType:
		duration, err := parseDuration(plainASCII(text))
		v.SetInt(int64(duration))
		return err
	case v.Kind() == reflect.Bool:
		value, err := parseBool(text)
		v.SetBool(value)
		return err
	case v.CanInt(), v.CanUint():
		return parseInteger(plainASCII(text), v)
	case v.CanFloat():
		return parseFloat(plainASCII(text), v)
	default:
		panic("settings: cannot read a " + v.Type().String())
	}
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	default:
		return false, mistake("is neither true nor false")
	}
}

var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond,
	"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond,
	"ms": time.Millisecond, "msec": time.Millisecond,
	"s": time.Second, "sec": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": 24 * time.Hour, "day": 24 * time.Hour, "days": 24 * time.Hour,
}

// iecDuration starts a PLC's time literal, such as T#1m_30s.
var iecDuration = lazy.Regexp(`^(?i:t|time|lt|ltime|s5t|s5time)#`)

// parseDuration reads terms such as "1h 30 min". Only 0 may stand without a unit.
func parseDuration(text string) (time.Duration, error) {
	if prefix := iecDuration().FindString(text); prefix != "" {
		text = strings.ReplaceAll(text[len(prefix):], "_", "")
	}
	if text == "0" {
		return 0, nil
	}
	if strings.HasPrefix(text, "-") {
		return 0, mistake("is negative, which a duration cannot be")
	}
	var total float64
	for rest := strings.ToLower(strings.TrimPrefix(text, "+")); ; {
		var digits, unit string
		digits, rest = cutWhile(rest, func(r rune) bool { return r == '.' || '0' <= r && r <= '9' })
		unit, rest = cutWhile(rest, unicode.IsLetter)
		number, err := strconv.ParseFloat(digits, 64)
		if err == nil && unit == "" && rest == "" {
			return 0, errNoUnit
		}
		if err != nil || durationUnits[unit] == 0 {
			return 0, errDuration
		}
		total += number * float64(durationUnits[unit])
		if total >= math.MaxInt64 {
			return 0, mistake("is too long a time")
		}
		if rest == "" {
			return time.Duration(math.Round(total)), nil
		}
	}
}

// cutWhile splits text after its leading run of runes that match, and drops the spaces between.
func cutWhile(text string, match func(rune) bool) (run, rest string) {
	rest = strings.TrimLeftFunc(text, match)
	return text[:len(text)-len(rest)], strings.TrimLeft(rest, " ")
}

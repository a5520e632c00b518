package text

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

var (
	errEmpty     = errors.New("the device left the value empty")
	errNotNumber = errors.New("the value is not a number")
	errNotBool   = errors.New("the value is neither true nor false")
	errNotWhole  = errors.New("the value is not a whole number that fits the type")
	errOverload  = errors.New("the device reports an overload or no measurement")
)

// SCPI writes these numbers for infinity and for "not a number".
const scpiInfinity, scpiNaN = 9.9e37, 9.91e37

// decimalNumber is stricter than strconv, which also takes "inf", "0x1p2" and "1_000".
var decimalNumber = lazy.Regexp(`^(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$`)

// A spelling is how a device writes the values of one type.
type spelling struct {
	valueSettings
	valueType    core.Type
	decimalComma bool
}

// parse reads a value. sign is the text of the pattern's group of that name, if it has one.
func (s spelling) parse(sign, text string) (core.Value, error) {
	if s.valueType == core.String {
		return core.StringValue([]byte(text)), nil
	}
	text = strings.TrimSpace(text)
	switch {
	case text == "":
		return core.Value{}, errEmpty
	case s.valueType == core.Bool:
		return s.parseBool(text)
	}
	digits, negative, ok := cutSign(strings.TrimSpace(sign), text)
	if !ok {
		return core.Value{}, errNotNumber
	}
	if s.Notation == "hex" {
		return parseInteger(strings.TrimPrefix(strings.ToLower(digits), "0x"), 16, negative)
	}
	if s.decimalComma {
		if strings.Contains(digits, ".") { // it may group thousands
			return core.Value{}, errNotNumber
		}
		digits = strings.Replace(digits, ",", ".", 1)
	}
	return s.parseDecimal(digits, negative)
}

func (s spelling) parseBool(text string) (core.Value, error) {
	trueTexts, falseTexts := []string{"1", "+1", "on", "true"}, []string{"0", "+0", "off", "false"}
	if s.TrueText != "" {
		trueTexts, falseTexts = []string{s.TrueText}, []string{s.FalseText}
	} else {
		text = strings.ToLower(text)
	}
	for i := range trueTexts {
		if text == trueTexts[i] || text == falseTexts[i] {
			return core.BoolValue(text == trueTexts[i]), nil
		}
	}
	return core.Value{}, errNotBool
}

// cutSign finds a number's one sign: in its own group, or before or after the digits.
func cutSign(sign, text string) (digits string, negative, ok bool) {
	switch last := len(text) - 1; {
	case sign != "":
	case text[0] == '+' || text[0] == '-':
		sign, text = text[:1], text[1:]
	case text[last] == '+' || text[last] == '-':
		sign, text = text[last:], text[:last]
	}
	switch sign {
	case "", "+", "N", "E":
		return strings.TrimSpace(text), false, true
	case "-", "S", "W":
		return strings.TrimSpace(text), true, true
	default:
		return "", false, false
	}
}

func (s spelling) parseDecimal(digits string, negative bool) (core.Value, error) {
	if !decimalNumber().MatchString(digits) {
		return core.Value{}, errNotNumber
	}
	integer := s.valueType < core.Float32
	if whole, fraction, _ := strings.Cut(digits, "."); integer && strings.Trim(fraction, "0") == "" {
		if value, err := parseInteger(whole, 10, negative); err == nil {
			return value, nil // exact, even beyond the 53 bits of a float
		}
	}
	number, err := strconv.ParseFloat(digits, 64)
	switch {
	case err != nil:
		return core.Value{}, errNotNumber
	case number == scpiInfinity || number == scpiNaN:
		return core.Value{}, errOverload
	case integer && (number != math.Trunc(number) || number >= 1<<53):
		return core.Value{}, errNotWhole
	}
	if s.Notation == "degrees_minutes" {
		degrees := math.Floor(number / 100)
		minutes := number - 100*degrees
		if minutes >= 60 || degrees > 360 {
			return core.Value{}, errNotNumber
		}
		number = math.Round((degrees+minutes/60)*1e10) / 1e10 // 0.01 mm, without binary noise
	}
	if negative && number != 0 {
		number = -number
	}
	return core.Float64Value(number), nil
}

func parseInteger(digits string, base int, negative bool) (core.Value, error) {
	magnitude, err := strconv.ParseUint(digits, base, 64)
	switch {
	case err != nil:
		return core.Value{}, errNotNumber
	case !negative:
		return core.UintValue(magnitude), nil
	case magnitude > 1<<63:
		return core.Value{}, errNotWhole
	default:
		return core.IntValue(-int64(magnitude)), nil
	}
}

package core

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldbridge/fieldbridge/internal/numeral"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// This file applies the settings that say what a reading means: invalid, valid and texts.

// These errors are made once, so that a bus thread can return them without allocating.
var (
	errInvalid    = errors.New("the device sent a value that is listed as invalid")
	errBelowValid = errors.New("the value is below the valid range")
	errAboveValid = errors.New("the value is above the valid range")
)

// CheckReading says why a raw value that has passed Conform makes the variable bad: it is listed in
// Invalid, or is published outside Valid. Neither setting limits what may be written. Table.Put calls
// CheckReading, so a driver need not. It needs a Config that is linked, and does not allocate.
func (v *Variable) CheckReading(raw Value) error {
	if v.Invalid != nil && v.listsAsInvalid(raw) {
		return errInvalid
	}
	if v.Valid == nil {
		return nil
	}
	switch number := v.Published(raw).decimal(); {
	case v.Valid.Min != nil && number < *v.Valid.Min:
		return errBelowValid
	case v.Valid.Max != nil && number > *v.Valid.Max:
		return errAboveValid
	default:
		return nil
	}
}

func (v *Variable) listsAsInvalid(raw Value) bool {
	if raw.Kind == KindString {
		return slices.ContainsFunc(v.Invalid, func(text Literal) bool { return string(text) == string(raw.Data) })
	}
	return v.invalidBits != nil && slices.Contains(*v.invalidBits, raw.Bits)
}

// validMistake says what is wrong with the valid setting, or returns "".
func (v *Variable) validMistake() string {
	switch l := v.Valid; {
	case l == nil:
		return ""
	case !v.Type.Numeric():
		return "valid applies only to numbers"
	case l.Min == nil && l.Max == nil:
		return "valid needs min, max or both, as {min: 0, max: 100}"
	case l.Min != nil && l.Max != nil && *l.Min > *l.Max:
		return "valid has a min that is greater than its max"
	default:
		return ""
	}
}

// linkInvalid turns the numbers in Invalid into the form in which readings come.
func (v *Variable) linkInvalid(problems *Problems) {
	if len(v.Invalid) == 0 || v.Type == String {
		return
	}
	if wire := v.Wire; wire != nil {
		wire.At, wire.Path, wire.Invalid = v.At, v.Path, v.Invalid
		wire.linkInvalid(problems)
		return
	}
	at := v.At.Key("invalid")
	if !v.Type.Numeric() {
		problems.Errorf(at, "%s: invalid applies only to numbers and strings", v.Path)
		return
	}
	v.invalidBits = new([]uint64)
	for _, literal := range v.Invalid {
		bits, err := v.parseInvalid(strings.TrimSpace(string(literal)))
		if err != nil {
			problems.Errorf(at, "%s: invalid: %q %v", v.Path, userfile.Excerpt(string(literal)), err)
		}
		*v.invalidBits = append(*v.invalidBits, bits...)
	}
}

// parseInvalid returns the Value.Bits of each reading that one entry of Invalid stands for.
func (v *Variable) parseInvalid(text string) ([]uint64, error) {
	if v.Type.integer() {
		bits, err := v.parseRawInteger(text)
		return []uint64{bits}, err
	}
	number, err := v.parseRawFloat(text)
	single := float64(float32(number))
	switch {
	case err != nil || !finite(number): // a reading that is not finite is always bad
		return nil, err
	case number == 0 && !math.Signbit(number):
		return []uint64{0, 1 << 63}, nil // a device may send zero with either sign
	case v.Type == Float32 && !finite(single):
		return nil, errors.New("does not fit a float32")
	case v.Type == Float32:
		return []uint64{math.Float64bits(single)}, nil
	case number != math.Trunc(number) || math.Abs(number) > maxExact:
		// A float64 variable may get its readings as float32, in which -999.9 is another number.
		return []uint64{math.Float64bits(number), math.Float64bits(single)}, nil
	default:
		return []uint64{math.Float64bits(number)}, nil
	}
}

// parseRawFloat reads a decimal number, or the bits of a float in hex.
func (v *Variable) parseRawFloat(text string) (float64, error) {
	whole, isWhole := numeral.Whole(text)
	switch digits := numeral.HexDigits(text); {
	case digits == 0:
	case isWhole && digits == 8:
		return float64(math.Float32frombits(uint32(whole.Uint64()))), nil
	case isWhole && digits == 16 && v.Type == Float64:
		return math.Float64frombits(whole.Uint64()), nil
	default:
		return 0, fmt.Errorf("is not the %d hex digits of a %s; write those, or the value in decimal",
			2*v.Type.Size(), v.Type)
	}
	if lower := strings.ToLower(strings.TrimLeft(text, "+-")); lower == ".nan" || lower == ".inf" {
		return math.NaN(), nil // YAML's own spellings
	}
	number, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return 0, errors.New("is not a number; write it as -999.9, or its bits in hex as 0x7F7FFFFF")
	}
	return number, nil
}

// parseRawInteger returns the Value.Bits of a raw value. Manuals give a value's bits with or without
// a sign, whatever its type, so 0xFFFF, 65535 and -1 are the same value of any 16-bit variable.
func (v *Variable) parseRawInteger(text string) (uint64, error) {
	number, ok := numeral.Whole(text)
	if !ok {
		return 0, errors.New("is not a whole number; write the raw value before scaling, as -1, or in hex as 0xFFFF")
	}
	spare := 64 - v.width()
	var bits uint64
	switch {
	case number.Sign() >= 0 && number.BitLen() <= v.width():
		bits = number.Uint64()
	case number.Sign() < 0 && number.IsInt64() && number.Int64()<<spare>>spare == number.Int64():
		bits = uint64(number.Int64())
	default:
		return 0, fmt.Errorf("does not fit the variable's %d bits", v.width())
	}
	if v.Type.Kind() == KindInt {
		return uint64(int64(bits<<spare) >> spare), nil
	}
	return bits << spare >> spare, nil
}

// linkTexts sets Texts from GivenTexts, in place of any names that the transport has set.
func (v *Variable) linkTexts(problems *Problems) {
	if v.GivenTexts == nil {
		return
	}
	at := v.At.Key("texts")
	if v.Type != Bool && !v.Type.integer() {
		problems.Errorf(at, "%s: texts applies only to bool and the integer types", v.Path)
		return
	}
	v.Texts = make(map[int64]string, len(v.GivenTexts))
	for _, key := range slices.Sorted(maps.Keys(v.GivenTexts)) {
		text := v.GivenTexts[key]
		bits, err := v.parseTextKey(strings.TrimSpace(string(key)))
		switch other, taken := v.Texts[int64(bits)]; {
		case err != nil:
		case taken:
			err = fmt.Errorf("is a value that already has the name %q", other)
		case text == "" || len(text) > MaxName:
			err = fmt.Errorf("needs a name of 1 to %d bytes", MaxName)
		default:
			v.Texts[int64(bits)] = text
		}
		if err != nil {
			problems.Errorf(at, "%s: texts: %q %v", v.Path, userfile.Excerpt(string(key)), err)
		}
	}
}

func (v *Variable) parseTextKey(key string) (uint64, error) {
	if v.Type != Bool {
		return v.parseRawInteger(key)
	}
	value, err := parseBool(key)
	if err != nil {
		return 0, errors.New("is no value of a bool; write false and true, or 0 and 1")
	}
	return value.Bits, nil
}

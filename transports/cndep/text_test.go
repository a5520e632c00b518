package cndep

import (
	"math"
	"math/big"
	"strconv"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
)

var none core.Value

var texts = []struct {
	typ  core.Type
	text string
	want core.Value
}{
	{core.Float64, "21.5", core.Float64Value(21.5)},
	{core.Float64, " +.5e1\r\n\x00", core.Float64Value(5)},
	{core.Float64, "-7.", core.Float64Value(-7)},
	{core.Float64, "1.7976931348623157e308", core.Float64Value(math.MaxFloat64)},
	{core.Float64, "0e999999999999999999999", core.Float64Value(0)},
	{core.Float64, "0." + strings.Repeat("0", 400) + "1e401", core.Float64Value(1)},
	{core.Float64, "1.7976931348623159e308", none},
	{core.Float64, "1e999", none},
	{core.Float64, strings.Repeat("9", 400), none},
	{core.Float64, "21,5", none},
	{core.Float64, "21.5 C", none},
	{core.Float64, "inf", none},
	{core.Float64, "0x10", none},
	{core.Float64, "1_0", none},
	{core.Float64, "1e", none},
	{core.Float64, "-.", none},
	{core.Float64, "", none},
	{core.Float32, "0.1", core.Float32Value(0.1)},
	{core.Float32, "1e39", none},
	{core.Uint64, "18446744073709551615", core.UintValue(math.MaxUint64)},
	{core.Uint64, "18446744073709551616", none},
	{core.Int64, "-9223372036854775808", core.IntValue(math.MinInt64)},
	{core.Int64, "-9223372036854775809", none},
	{core.Int64, "9007199254740993.00", core.IntValue(9007199254740993)},
	{core.Int64, "9.007199254740993e15", none},
	{core.Int8, "010", core.IntValue(10)},
	{core.Int8, "1.2e1", core.IntValue(12)},
	{core.Int8, "1.5", none},
	{core.Int8, "128", none},
	{core.Uint8, "-0", core.UintValue(0)},
	{core.Uint8, "-1", none},
	{core.Bool, "ON\n", core.BoolValue(true)},
	{core.Bool, "0", core.BoolValue(false)},
	{core.Bool, "2", none},
	{core.String, " a\x03\x00", core.StringValue([]byte(" a\x03"))},
	{core.String, "123456789", none},
	{core.Bytes, "\x02\x00", core.BytesValue([]byte{2, 0})},
}

func TestParseValueAllocatesNothing(t *testing.T) {
	for _, c := range texts {
		v, text := &core.Variable{Type: c.typ, Size: 8}, []byte(c.text)
		var got core.Value
		var fault string
		allocations := testing.AllocsPerRun(100, func() { got, fault = parseValue(v, text) })
		if !got.Equal(c.want) || (fault != "") != c.want.Equal(none) || allocations != 0 {
			t.Errorf("%v %q gives %+v, %q, with %v allocations", c.typ, c.text, got, fault, allocations)
		}
	}
}

func TestValuesAreWrittenPlainly(t *testing.T) {
	for want, value := range map[string]core.Value{
		"0.1": core.Float32Value(0.1), "0.0000001": core.Float64Value(1e-7), "22": core.Float64Value(22),
		"18446744073709551615": core.UintValue(math.MaxUint64), "-5": core.IntValue(-5), "1": core.BoolValue(true),
	} {
		if got := string(appendValue(nil, value)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func FuzzParseValue(f *testing.F) {
	for _, c := range texts {
		f.Add([]byte(c.text), uint8(c.typ-1))
	}
	f.Fuzz(func(t *testing.T, text []byte, typ uint8) {
		text = text[:min(len(text), maxDatagram)]
		if d, sound := scanDecimal(text); sound && !d.overflows() {
			if _, err := strconv.ParseFloat(string(text), 64); err != nil {
				t.Fatalf("%q would reach strconv, which allocates to refuse it", text)
			}
		}
		v := &core.Variable{Type: core.Type(typ%uint8(core.Bytes) + 1), Size: core.MaxValueSize}
		value, fault := parseValue(v, text)
		if fault != "" {
			return
		}
		if again, _ := parseValue(v, appendValue(nil, value)); !again.Equal(value) {
			t.Fatalf("%v %q gives %+v, which comes back as %+v", v.Type, text, value, again)
		}
		exact, whole := new(big.Int).SetString(strings.Trim(string(text), padding), 10)
		if whole && v.Type.Numeric() && v.Type < core.Float32 && exact.String() != string(appendValue(nil, value)) {
			t.Fatalf("%v %q gives %+v", v.Type, text, value)
		}
	})
}

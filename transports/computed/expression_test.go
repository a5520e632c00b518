package computed

import (
	"fmt"
	"strings"
	"testing"

	"github.com/expr-lang/expr/vm"
)

var (
	testKinds  = map[string]kind{"x": kindNumber, "count": kindNumber, "on": kindBool, "code": kindString}
	testValues = map[string]any{"x": 6.0, "count": 0.0, "on": true, "code": "AB-12"}
)

func outcomeOf(text string) string {
	e, err := compile(text, testKinds, 0)
	if err != nil {
		return "refused: " + err.Error()
	}
	value, err := e.run(new(vm.VM), testValues)
	if err != nil {
		return "bad: " + err.Error()
	}
	return fmt.Sprint(value)
}

func TestExpressions(t *testing.T) {
	// Each level of this chained comparison holds the inner one twice.
	doubling := strings.Repeat("(1 < (", 60) + "on" + strings.Repeat(" ? 1 : 2) < 3)", 60)
	for text, want := range map[string]string{
		"x / 4 + 7 % 4 - 2 ** 2":                 "0.5",
		"2000000000 * 2000000000 * 4":            "1.6e+19",
		"on && x in [5, 6] && x not in [1]":      "true",
		"count == 0 ? 0 : x / count":             "0",
		"if on { max(x, 2, 9) } else { -1 }":     "9",
		"round(sqrt(x) * 100) / 100":             "2.45",
		"bit(x, 1) && !bit(x, 0)":                "true",
		"bitand(x, 0x03)":                        "2",
		`code startsWith "AB" ? code + "!" : ""`: "AB-12!",
		"len(code)":                              "5",

		"x / count > 5": "bad: division by zero",
		"x % count":     "bad: division by zero",
		"sqrt(-x) > 5":  "bad: the result is not a number",
		"ln(count) < 0": "bad: the result is infinite",
		"1e308 + 1e308": "bad: the result is infinite",
		"bit(0.5, 0)":   "bad: a function of bits needs whole numbers",

		"x +":                      "refused: it ends too early (at character 3)",
		"x = 3":                    `refused: unexpected token Operator("=") (at character 3); write == to compare`,
		"x <> 3":                   `refused: unexpected token Operator(">") (at character 4); write != in`,
		"on AND on":                `refused: unexpected token Identifier("AND") (at character 4); write and in`,
		"x & 4":                    `refused: unexpected token Operator("&") (at character 3); write && for`,
		"x * 0,5":                  `refused: unexpected token Operator(",") (at character 6); write decimals`,
		"x +\n y":                  "refused: y is not one of the inputs (at character 2 of its line 2)",
		"x + on":                   "refused: invalid operation: + (mismatched types number and bool)",
		"x * on":                   "refused: cannot use bool as argument (type number) to call *",
		"on ? 1 : code":            "refused: it must always give a number",
		"sqrt(1, 2)":               "refused: too many arguments",
		"now()":                    "refused: there is no function now; there are abs, atan2",
		`repeat(code, 99999)`:      "refused: there is no function repeat",
		"map(1..9999999, # * 2)":   "refused: there is no function map",
		"x in 1..5":                "refused: in needs a list",
		`code matches "a"`:         "refused: the operator matches is not available",
		"let y = code + code; y":   "refused: only inputs",
		"$env":                     "refused: $env is not one of the inputs",
		"code[0]":                  "refused: only inputs",
		" ":                        "refused: it is empty",
		doubling:                   "refused: it has more than 500 values and operators",
		strings.Repeat("x+", 2049): "refused: it has 4098 bytes",
	} {
		if got := outcomeOf(text); !strings.HasPrefix(got, want) {
			t.Errorf("%.50s: got %s, want %s", text, got, want)
		}
	}
}

// An expression that compiles must give a value of the kind that it promised, or one of the known failures.
func FuzzExpression(f *testing.F) {
	for _, text := range []string{"x / count", `on ? code + "a" : "b"`, "1 < x < 9 && bit(x, 1)", "max(x, 2) in [1, x]"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		e, err := compile(text, testKinds, 1)
		if err != nil {
			return
		}
		value, err := e.run(new(vm.VM), testValues)
		got := map[string]kind{"float64": kindNumber, "bool": kindBool, "string": kindString}[fmt.Sprintf("%T", value)]
		if err == nil && got != e.kind {
			t.Errorf("%q promised a %s and gave %#v", text, e.kind, value)
		}
	})
}

package computed

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestMistakesAreReportedWithTheirLines(t *testing.T) {
	const number, flag = "type: float64, inputs: {a: in/a}, ", "type: bool, inputs: {a: in/a}, "
	for keys, want := range map[string]string{
		number + "expression: a +":                                   "c/v: expression: it ends too early",
		number + "expression: a ^ 2":                                 "warning: c/v: ^ raises to a power",
		number + "expression: a > 1":                                 "is of type float64, and its expression gives a bool",
		number + "expression: '2'":                                   "warning: c/v: the expression does not use the input a",
		number + "expression: a, aggregate: max":                     "aggregate needs a window",
		number + "expression: a, window: 1s":                         "window needs an aggregate",
		number + "expression: a>1, aggregate: sum, window: 1s":       "aggregate sum needs a number",
		number + "expression: a, latch: true":                        "latch applies only to the type bool",
		number + "expression: a, alarm: warning":                     "alarm applies only to the type bool",
		number + "expression: a, period: 1s":                         "period does not apply",
		number + "expression: a, writable: true":                     "writable does not apply",
		flag + "expression: a == 1, hysteresis: 1":                   "hysteresis needs an expression that compares",
		flag + "expression: a > 1, alarm: warning, min_interval: 1s": "could hide a short alarm",

		"type: bool, expression: a, inputs: {}":           "inputs needs at least one entry",
		"type: bool, expression: a, inputs: {a: in/no}":   `"in/no", and there is no such`,
		"type: bool, expression: a, inputs: {a: in/blob}": "an input is a number, a bool or a string",
		"type: bool, expression: a, inputs: {a-b: in/on}": "may have only letters",
		"type: bool, expression: a, inputs: {in: in/on}":  "a word of the expression language",
		"type: bool, expression: a, inputs: {max: in/on}": "is the name of a function",
		"type: bool, expression: a, inputs: {a: c/v}":     "inputs make a loop: c/v depends on c/v",
	} {
		_, _, problems := link(t, "", "name: sound, "+number+"expression: a", "name: v, "+keys)
		if len(problems) != 1 || problems[0].At.Line != 3 || !strings.Contains(problems[0].String(), want) {
			t.Errorf("%s: got %v, want %s", keys, problems, want)
		}
	}
}

func TestALoopThroughAFollowerIsRefused(t *testing.T) {
	_, _, problems := link(t, ", follows: c/y",
		"name: x, type: float64, inputs: {o: in/out}, expression: o + 1",
		"name: y, type: float64, inputs: {x: c/x}, expression: x")
	if got := fmt.Sprint(problems); !strings.Contains(got, "c/x depends on in/out depends on c/y depends on c/x") {
		t.Error(got)
	}
}

func TestAResultTurnsStaleAfterItsSlowestInput(t *testing.T) {
	bus, _, _ := link(t, "",
		"name: x, type: float64, inputs: {y: c/y}, expression: y",
		"name: y, type: float64, inputs: {a: in/a, b: in/b}, expression: a + b",
		"name: z, type: bool, inputs: {on: in/on}, expression: on")
	for i, want := range []time.Duration{8 * time.Second, 7 * time.Second, 0} {
		if v := bus.Devices[0].Variables[i]; v.StaleAfter != want {
			t.Errorf("%s turns stale after %s, want %s", v.Path, v.StaleAfter, want)
		}
	}
}

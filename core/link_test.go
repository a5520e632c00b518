package core_test

import (
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/core/internal/testplant"
)

func TestLinkReportsEveryMistakeByLine(t *testing.T) {
	_, err := testplant.Link(t, `
- name: a
  variables:
  - {name: x, type: uint8, writable: true, follows: b/y}
  - {name: x, type: bool, scale: 2}
  - {name: z, type: uint8, follows: b/nothing}
  - {name: w, type: bool, writable: true, follows: b/y}
- name: b
  variables:
  - {name: y, type: uint8, writable: true, follows: a/x2, fallback: 300}
  - {name: self, type: uint8, writable: true, follows: b/self}
  - {name: p, type: uint8, writable: true, follows: b/q}
  - {name: q, type: uint8, writable: true, follows: b/p}
  - {name: late, type: uint8, period: 1s, stale_after: 10ms}
  - {name: tree, type: any}`)
	if err == nil {
		t.Fatal("no error")
	}
	for _, want := range []string{
		`:5: the variable name "x" is already used`,
		":5: a/x: scale applies only to numbers",
		":6: a/z: follows writes to the device, so it needs writable: true",
		`:6: a/z follows "b/nothing", and there is no such`,
		":7: a/w is of type bool and cannot follow b/y",
		`:10: b/y: fallback "300": the value does not fit`,
		":11: follows makes a loop: b/self follows b/self",
		":12: follows makes a loop: b/p follows b/q follows b/p",
		":14: b/late: stale_after is shorter than period",
		":15: b/tree: type any is not available",
	} {
		if strings.Count(err.Error(), want) != 1 {
			t.Errorf("want %q once in:\n%v", want, err)
		}
	}
}

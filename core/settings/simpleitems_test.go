package settings

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// describeTree writes all that the decoder reads of a tree, and counts its simple items.
func describeTree(out *strings.Builder, item *yaml.Node) (simple int) {
	node := new(itemParser).expand(item)
	if node != item {
		simple++
	}
	fmt.Fprintf(out, "%d:%d kind %d style %d %q &%s %q empty %t merge %t, %d children\n", node.Line, node.Column,
		node.Kind, node.Style, node.Value, node.Anchor, node.LineComment, isEmpty(node), node.Tag == "!!merge",
		len(node.Content))
	for i, child := range node.Content {
		if node.Kind == yaml.MappingNode && i%2 == 0 {
			child.LineComment = "" // the library can give a key the comment of the line before it
		}
		simple += describeTree(out, child)
	}
	return simple
}

// compareWithLibrary fails if cutting out simple items changes what text means, and returns how many there were.
func compareWithLibrary(t *testing.T, text string) int {
	t.Helper()
	root := parseAroundSimpleItems(text)
	if root == nil {
		return 0
	}
	documents, err := parseDocuments(strings.NewReader(text))
	if err != nil || len(documents) != 1 {
		t.Fatalf("%q is accepted, but the library finds %d documents and the error %v", text, len(documents), err)
	}
	var got, want strings.Builder
	simple := describeTree(&got, root)
	describeTree(&want, documents[0])
	if got.String() != want.String() {
		t.Fatalf("%q is read as\n%s\nand by the library as\n%s", text, &got, &want)
	}
	return simple
}

const withSimpleItems = `name: line1
devices:
  - name: a
    variables: &shared
      - {name: température, unit: °C, label: "Tank: 1, #2", scale: -0.5}
      - { name: b,  label: two words (left) }
      - {name: c, valid: {min: 0}}
      - {name: d} # a remark

      - name: e
        unit: m/s
      # a comment
      - name: f
        texts:
          0: Off
  - name: b
    text: plain
    variables: *shared
  - <<:
    - {name: g}
`

func TestSimpleItemsAreCutOutAndOthersAreNot(t *testing.T) {
	for text, want := range map[string]int{
		withSimpleItems:                   4,
		"a: |\n  - {b: c}\n":              0,
		"a: \"\n  - {b: c}\n  \"\n":       0,
		"a: [\n  - {b: c}\n]\n":           0,
		"- {a: null}\n- {a: 0,5}\n":       0,
		"- a: b\n\n    c\n":               0,
		"- {a: b}\n  c\n":                 0,
		"- {a: b}\n---\n- {a: b}\n":       0,
		"- {a: b}\n- " + runMark + "0\n":  0,
		"- {a: b}\n- \"\\U000F00020\"\n":  1,
		"# \u2028\n- {a: b}\n- {a: b}\n-": 2,
	} {
		if got := compareWithLibrary(t, text); got != want {
			t.Errorf("%q has %d simple items, want %d", text, got, want)
		}
	}
}

func TestDamagedSimpleItemsAreReadAsTheLibraryReadsThem(t *testing.T) {
	const damage = "\n|\n\n| |  |\t|-|- |:|: |,|{|}|[|]|#| #|\"|'|\\|&x |*shared|!|? |%|~|null|>|---\n|é|\u00a0"
	pieces := strings.Split(damage, "|")
	random := rand.New(rand.NewPCG(1, 2))
	simple := 0
	for range 3000 {
		text := withSimpleItems
		for range 1 + random.IntN(2) {
			at := random.IntN(len(text))
			text = text[:at] + pieces[random.IntN(len(pieces))] + text[min(at+random.IntN(3), len(text)):]
		}
		simple += compareWithLibrary(t, text)
	}
	if simple < 1000 {
		t.Errorf("only %d simple items were compared", simple)
	}
}

func FuzzSimpleItems(f *testing.F) {
	f.Add(withSimpleItems)
	f.Add("- a: b\n  c: d\n- {e: f}\n")
	f.Fuzz(func(t *testing.T, text string) {
		if (&decoder{Report: new(Report)}).checkCharacters([]byte(text)) && !strings.Contains(text, "\r") {
			compareWithLibrary(t, text)
		}
	})
}

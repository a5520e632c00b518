package parsecache

import (
	"reflect"
	"testing"

	"go.yaml.in/yaml/v3"
)

const everyKindOfNode = `name: "line 1" #3
x-common: &common {period: &quick 1s, label: ~, empty: []}
buses:
  - <<: *common
    text: |
      two
      lines
    tagged: !mine 'é'
  - [*quick, {? a : b}]
  - {name: x, list: [{inner: 1}]} # a remark
`

func unpackItems(node *yaml.Node) (count int) {
	for i, child := range node.Content {
		node.Content[i] = new(Unpacker).Item(child)
		if node.Content[i] != child {
			count++
		}
		count += unpackItems(node.Content[i])
	}
	return count
}

func TestATextIsParsedOnceForEachCache(t *testing.T) {
	parses := 0
	load := func(text string) (root *yaml.Node) {
		return Parse([]byte(text), func() *yaml.Node {
			parses++
			var document yaml.Node
			if yaml.Unmarshal([]byte(text), &document) != nil {
				return nil
			}
			return document.Content[0]
		})
	}
	cache := Cache{}
	var cached *yaml.Node
	parsed := load(everyKindOfNode)
	cache.Use(func() { load(everyKindOfNode) })
	cache.Use(func() { cached = load(everyKindOfNode) })
	if packed := unpackItems(cached); packed != 2 {
		t.Errorf("%d groups were packed on their own, want 2", packed)
	}
	if parses != 2 || !reflect.DeepEqual(parsed, cached) {
		t.Errorf("after %d parses, the tree from the cache is\n%+v\nand not\n%+v", parses, cached, parsed)
	}

	cache.Use(func() {
		if other := load("a: b"); len(other.Content) != 2 {
			t.Errorf("another text gives %+v", other)
		}
		load("a: [")
		load("a: [") // a mistake must be reported each time
	})
	load(everyKindOfNode)
	if parses != 6 {
		t.Errorf("%d parses, want 6", parses)
	}
}

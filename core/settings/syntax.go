package settings

import (
	"bytes"
	"errors"
	"io"

	"go.yaml.in/yaml/v3"

	"github.com/fieldbridge/fieldbridge/core"
)

// Limits of one file.
const (
	maxSize    = 8 << 20
	maxDepth   = 32
	maxEntries = 1_000_000 // lines, commas, dashes and opening brackets, which bound the parser's memory
	maxValues  = 2_000_000 // keys, values, lists and groups, with every alias expanded

	maxText     = 64 << 10 // bytes in one value, with ${NAME} expanded
	maxExpanded = maxSize  // bytes that all of the ${NAME} bring in

	textPerValue = 32 // Longer text counts as several values.
)

// parse returns the file's one document, or nil.
func (d *decoder) parse(text []byte) *yaml.Node {
	whole := core.Origin{File: d.file}
	entries := 0
	for _, mark := range []string{"\n", "\u2028", "\u2029", ",", "[", "{", "- ", "? "} {
		entries += bytes.Count(text, []byte(mark))
	}
	switch {
	case entries > maxEntries:
		d.Problems.Errorf(whole, "the file has more than the limit of %d lines, commas, dashes and brackets", maxEntries)
		return nil
	case !d.checkCharacters(text):
		return nil
	}
	text = maskReferences(text)
	root := parseAroundSimpleItems(string(text))
	if root == nil {
		root = d.parseWhole(text)
	}
	if root == nil {
		return nil
	}
	if _, ok := d.measure(root, 1, map[*yaml.Node]nodeSize{}); !ok {
		return nil
	}
	return root
}

// parseWhole has the library parse all of the text, and reports its mistakes.
func (d *decoder) parseWhole(text []byte) *yaml.Node {
	lines := &lineReader{rest: text}
	documents, err := parseDocuments(lines)
	switch {
	case err != nil:
		d.syntaxError(text, lines.ends, err)
	case len(documents) == 0:
		d.Problems.Errorf(core.Origin{File: d.file}, "the file is empty")
	case len(documents) > 1:
		d.errorf(documents[1], "a second document starts here; remove the --- before it")
	default:
		return documents[0]
	}
	return nil
}

// parseDocuments returns the first two documents that are not empty.
func parseDocuments(text io.Reader) (documents []*yaml.Node, err error) {
	for parser := yaml.NewDecoder(text); len(documents) < 2; {
		var document yaml.Node
		if err := parser.Decode(&document); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if root := document.Content[0]; !isEmpty(root) {
			documents = append(documents, root)
		}
	}
	return documents, nil
}

// A nodeSize is the size of a node once its aliases are expanded.
type nodeSize struct{ values, depth int }

// measure checks that a node would stay within the limits if its aliases were expanded, without
// expanding them. It visits each node once, however often it is aliased.
func (d *decoder) measure(node *yaml.Node, depth int, anchors map[*yaml.Node]nodeSize) (nodeSize, bool) {
	size := nodeSize{values: 1 + len(node.Value)/textPerValue, depth: 1}
	if node.Kind == yaml.AliasNode {
		var whole bool
		size, whole = anchors[node.Alias]
		if !whole {
			return size, d.errorf(node, "the alias *%s is inside its own anchor", node.Value)
		}
	}
	if depth+size.depth-1 > maxDepth {
		return size, d.errorf(node, "nesting is deeper than the limit of %d levels", maxDepth)
	}
	for _, child := range node.Content {
		inner, ok := d.measure(d.items.expand(child), depth+1, anchors)
		if !ok {
			return size, false
		}
		size = nodeSize{size.values + inner.values, max(size.depth, inner.depth+1)}
		if size.values > maxValues {
			return size, d.errorf(child,
				"with its aliases expanded, the file holds more than the limit of %d keys and values", maxValues)
		}
	}
	if node.Anchor != "" {
		anchors[node] = size
	}
	return size, true
}

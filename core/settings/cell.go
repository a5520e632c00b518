package settings

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/sheet"
)

// This file turns the cells of a tag list into YAML nodes. A node's Line is its row, and its Column counts from 1.

var literalType = reflect.TypeFor[core.Literal]()

// rowNode returns the group that a row stands for, or nil if it has reported why there is none.
func (d *decoder) rowNode(row sheet.Row) *yaml.Node {
	list := d.tagList
	if cause := list.Misaligned(row); cause != "" {
		d.lineErrorf(row.Number, "%s", cause)
		return nil
	}
	group, usable := &yaml.Node{Kind: yaml.MappingNode, Line: row.Number}, true
	for _, c := range list.columns {
		if row.Cell(c.index) == "" {
			continue
		}
		value, err := list.cellNode(row, c)
		if cell := row.Cell(c.index); sheet.IsFailedFormula(cell) {
			err = fmt.Errorf("%s is the result of a formula that failed", cell)
		}
		if err != nil {
			usable = d.errorf(&yaml.Node{Line: row.Number, Column: c.index + 1}, "%s: %v", strings.Join(c.keys, "."), err)
			continue
		}
		parent, last := group, len(c.keys)-1
		for _, key := range c.keys[:last] {
			parent = innerGroup(parent, key, c.index+1)
		}
		key := textNode(c.keys[last])
		key.Line, key.Column = row.Number, c.index+1
		placeAt(value, key)
		parent.Content = append(parent.Content, key, value)
	}
	if !usable || len(group.Content) == 0 {
		return nil
	}
	return group
}

// innerGroup returns the group under a key of parent, which it adds if need be.
func innerGroup(parent *yaml.Node, key string, column int) *yaml.Node {
	for i := 0; i < len(parent.Content); i += 2 {
		if parent.Content[i].Value == key {
			return parent.Content[i+1]
		}
	}
	name, inner := textNode(key), &yaml.Node{Kind: yaml.MappingNode, Line: parent.Line, Column: column}
	placeAt(name, inner)
	parent.Content = append(parent.Content, name, inner)
	return inner
}

// placeAt gives a node, and all that it holds, the row and column of another.
func placeAt(node, other *yaml.Node) {
	node.Line, node.Column = other.Line, other.Column
	for _, child := range node.Content {
		placeAt(child, other)
	}
}

// textNode is quoted, so that YAML's special words and characters have no meaning in it.
func textNode(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Tag: "!!str", Value: text}
}

var (
	listSeparator = lazy.Regexp(`[;\n]|, `)
	pairSeparator = lazy.Regexp(`[;\n]`)
	commaInNumber = lazy.Regexp(`\d,\d`)
	// anotherPair matches the start of a pair within a value, where a separator has been left out.
	anotherPair = lazy.Regexp(`[, ]\d+ ?[=:]`)
)

// cellNode reads a cell as its column's type asks. A list, map or group is written as in YAML,
// or without brackets as 1; 2 and as 0=Off; 1=On.
func (list *tagList) cellNode(row sheet.Row, c column) (*yaml.Node, error) {
	cell := row.Cell(c.index)
	switch {
	case isScalar(c.typ):
		return list.scalarNode(cell, c.typ, row)
	case strings.HasPrefix(cell, "[") && commaInNumber().MatchString(cell):
		return nil, errors.New("a comma between digits may be a decimal comma or a separator; " +
			"write decimals with a point and put a space after each separator, as [0.5, 9]")
	case strings.HasPrefix(cell, "[") || strings.HasPrefix(cell, "{"):
		return flowNode(cell)
	case c.typ.Kind() == reflect.Slice:
		node := &yaml.Node{Kind: yaml.SequenceNode}
		for _, item := range splitCell(cell, listSeparator()) {
			value, err := list.scalarNode(item, pointee(c.typ.Elem()), row)
			if err != nil {
				return nil, err
			}
			node.Content = append(node.Content, value)
		}
		return node, nil
	case !readsText(c.typ) && strings.ContainsAny(cell, "=:"):
		return pairsNode(cell)
	default:
		return textNode(cell), nil
	}
}

func splitCell(cell string, separator *regexp.Regexp) []string {
	parts := separator.Split(cell, -1)
	for i := range parts {
		parts[i] = strings.TrimSpace(parts[i])
	}
	return slices.DeleteFunc(parts, func(part string) bool { return part == "" })
}

func pairsNode(cell string) (*yaml.Node, error) {
	node := &yaml.Node{Kind: yaml.MappingNode}
	for _, pair := range splitCell(cell, pairSeparator()) {
		i := strings.IndexAny(pair, "=:")
		if i < 0 || anotherPair().MatchString(pair[i:]) {
			return nil, errors.New(`write pairs with semicolons between them, as 0=Off; 1=On, or as {0: "Off", 1: "On"}`)
		}
		node.Content = append(node.Content, textNode(strings.TrimSpace(pair[:i])), textNode(strings.TrimSpace(pair[i+1:])))
	}
	return node, nil
}

// flowNode parses a cell such as {min: 0, max: 100}.
func flowNode(cell string) (*yaml.Node, error) {
	documents, err := parseDocuments(strings.NewReader(cell))
	if err != nil || len(documents) != 1 || !isPlainTree(documents[0], maxDepth) {
		return nil, errors.New("the cell is not a list as [1, 2] or a group as {a: 1, b: 2}; " +
			"close each bracket, and put quotes around text that holds punctuation")
	}
	return documents[0], nil
}

// isPlainTree reports whether a node has no aliases, which could expand without bound, and at most so many levels.
func isPlainTree(node *yaml.Node, levels int) bool {
	return levels > 0 && node.Kind != yaml.AliasNode &&
		!slices.ContainsFunc(node.Content, func(child *yaml.Node) bool { return !isPlainTree(child, levels-1) })
}

func (list *tagList) scalarNode(text string, t reflect.Type, row sheet.Row) (*yaml.Node, error) {
	var err error
	switch {
	case isNumeric(t), t == literalType && !list.holdsText(row):
		text, err = list.decimals.WithPoint(text)
	case t.Kind() == reflect.Bool:
		if value, ok := localTruthValues[strings.ToLower(text)]; ok {
			text = value
		}
	}
	return textNode(text), err
}

// localTruthValues has the words that spreadsheets in other languages save for TRUE and FALSE.
var localTruthValues = byWord(map[string]string{
	"wahr vrai verdadero vero verdadeiro waar sant prawda истина": "true",
	"falsch faux falso onwaar falskt fałsz ложь":                  "false",
})

// holdsText reports whether a row's variable is a string, whose literals are not numbers.
func (list *tagList) holdsText(row sheet.Row) bool {
	i := slices.IndexFunc(list.columns, func(c column) bool { return c.keys[0] == "type" })
	return i >= 0 && strings.EqualFold(row.Cell(list.columns[i].index), "string")
}

func isNumeric(t reflect.Type) bool {
	zero := reflect.Zero(t)
	return zero.CanInt() || zero.CanUint() || zero.CanFloat()
}

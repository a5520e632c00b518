package settings

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// A large file is mostly list items of these two shapes, with plain or simply quoted values:
//
//	- {name: voltage, input: 0, unit: V}
//	- name: current
//	  input: 2
//
// Parsing them with the YAML library would take most of the gateway's start-up time, and 25 times their size in memory.
// So each run of such items is cut out of the text, and the library parses the rest, with a placeholder
// for the run. An item becomes nodes only while it is decoded. The library still decides what the file means:
// if it finds a mistake, or does not take each placeholder for a list item, it is given the whole text.

const (
	// runMark starts a placeholder. Unicode keeps the character for private use.
	runMark = "\U000F0002"
	// simpleItemKind is the Kind of a node whose Value is the text of a simple item.
	simpleItemKind yaml.Kind = 1 << 16
)

// parseAroundSimpleItems returns the text's one document, or nil if the library has to parse the whole text.
func parseAroundSimpleItems(text string) *yaml.Node {
	if strings.Contains(text, runMark) {
		return nil
	}
	rest, runs := cutSimpleItems(text)
	if len(runs) == 0 {
		return nil
	}
	documents, err := parseDocuments(strings.NewReader(rest))
	if err != nil || len(documents) != 1 || restoreItems(documents[0], runs) != len(runs) {
		return nil
	}
	return documents[0]
}

// cutSimpleItems returns the text with a placeholder for each run of items, and the items' texts by placeholder.
// Every line keeps its number.
func cutSimpleItems(text string) (rest string, runs map[string][]string) {
	var out strings.Builder
	var parser itemParser
	runs = map[string][]string{}
	for text != "" {
		indent, length := indentOf(text), 0
		var run []string
		for indentOf(text[length:]) == indent && parser.parse(text[length:], 0) {
			run, length = append(run, text[length:length+parser.at]), length+parser.at
		}
		if run == nil {
			_, after, _ := strings.Cut(text, "\n")
			out.WriteString(text[:len(text)-len(after)])
			text = after
			continue
		}
		placeholder := runMark + strconv.Itoa(len(runs))
		runs[placeholder] = run
		out.WriteString(text[:indent] + "- " + placeholder + strings.Repeat("\n", strings.Count(text[:length], "\n")))
		text = text[length:]
	}
	return out.String(), runs
}

func indentOf(text string) int { return len(text) - len(strings.TrimLeft(text, " ")) }

// restoreItems puts a node of simpleItemKind for each item in the place of its run, and counts the runs.
func restoreItems(node *yaml.Node, runs map[string][]string) (restored int) {
	var content []*yaml.Node
	for _, child := range node.Content {
		run := runs[child.Value]
		if run == nil || node.Kind != yaml.SequenceNode || isInline(node) || child.Style != 0 || child.Anchor != "" {
			restored += restoreItems(child, runs)
			content = append(content, child)
			continue
		}
		restored++
		items, line := make([]yaml.Node, len(run)), child.Line
		for i, text := range run {
			items[i] = yaml.Node{Kind: simpleItemKind, Value: text, Line: line}
			content, line = append(content, &items[i]), line+strings.Count(text, "\n")
		}
	}
	node.Content = content
	return restored
}

// An itemParser turns one simple item at a time into nodes, in memory that it uses again for the next.
type itemParser struct {
	text                string
	at, line, lineStart int

	group   yaml.Node
	scalars [2 * maxSimpleKeys]yaml.Node
	content [2 * maxSimpleKeys]*yaml.Node
}

const maxSimpleKeys = 32

// expand returns a list item as the library would have. A simple item is valid until the next one is expanded.
func (p *itemParser) expand(item *yaml.Node) *yaml.Node {
	if item.Kind != simpleItemKind {
		return item
	}
	p.parse(item.Value, item.Line)
	return &p.group
}

// parse reports whether text starts with a simple item, which then ends at p.at.
func (p *itemParser) parse(text string, line int) bool {
	indent := indentOf(text)
	p.text, p.at, p.line, p.lineStart = text, indent, line, 0
	if !p.skip("- ") {
		return false
	}
	p.group = yaml.Node{Kind: yaml.MappingNode, Line: line, Column: p.at + 1, Content: p.content[:0]}
	if p.skip("{") {
		p.group.Style = yaml.FlowStyle
		for p.pair() {
			if !p.skip(",") {
				return p.skip("}") && p.endOfLine()
			}
		}
		return false
	}
	for p.text[p.at:] != "" && p.text[p.at] != ' ' && p.pair() && p.endOfLine() {
		if indentOf(p.text[p.at:]) != indent+len("- ") {
			return nextIndent(p.text[p.at:]) <= indent
		}
		p.at += indent + len("- ")
	}
	return false
}

// nextIndent returns the indent of the first line that is neither empty nor a comment.
func nextIndent(text string) int {
	for line := range strings.Lines(text) {
		if content := strings.TrimLeft(line, " \n"); content != "" && content[0] != '#' {
			return indentOf(line)
		}
	}
	return 0
}

func (p *itemParser) skip(prefix string) bool {
	found := strings.HasPrefix(p.text[p.at:], prefix)
	if found {
		p.at += len(prefix)
	}
	return found
}

func (p *itemParser) skipSpaces() { p.at += indentOf(p.text[p.at:]) }

func (p *itemParser) endOfLine() bool {
	p.skipSpaces()
	if !p.skip("\n") {
		return false
	}
	p.line, p.lineStart = p.line+1, p.at
	return true
}

// pair reads a key and its value, with the spaces around them.
func (p *itemParser) pair() bool {
	return len(p.group.Content) < len(p.content) && p.scalar() && p.skip(": ") && p.scalar()
}

// scalar reads text that has no escape, and to which YAML gives no special meaning.
func (p *itemParser) scalar() bool {
	const longest = 200 // the library refuses a long key
	p.skipSpaces()
	node := &p.scalars[len(p.group.Content)]
	*node = yaml.Node{Kind: yaml.ScalarNode, Line: p.line, Column: utf8.RuneCountInString(p.text[p.lineStart:p.at]) + 1}
	p.group.Content = append(p.group.Content, node)
	if p.skip(`"`) {
		node.Style, node.Value = yaml.DoubleQuotedStyle, p.take(isQuotable)
		return p.skip(`"`) && len(node.Value) <= longest
	}
	taken := p.take(isPlain)
	node.Value = strings.TrimRight(taken, " ")
	isDash := node.Value == "-" || strings.HasPrefix(node.Value, "- ")
	return node.Value != "" && len(taken) <= longest && node.Value[0] != '%' && !isDash &&
		!strings.EqualFold(node.Value, "null")
}

func (p *itemParser) take(match func(rune) bool) string {
	rest := p.text[p.at:]
	taken := rest[:len(rest)-len(strings.TrimLeftFunc(rest, match))]
	p.at += len(taken)
	return taken
}

func isQuotable(r rune) bool {
	return unicode.IsPrint(r) && r != '"' && r != '\\' && r != utf8.RuneError
}

func isPlain(r rune) bool {
	return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(" _-+./%°²³()", r)
}

package text

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"unicode"

	"github.com/fieldbridge/fieldbridge/core"
)

// maxPattern is the most bytes in a regular expression.
const maxPattern = 1024

// A pattern recognizes a line, and picks a value out of it if its spelling has a type.
type pattern struct {
	spelling
	expression *regexp.Regexp
	// valueGroup is 0 if the value is the whole match. signGroup is -1 if there is none.
	valueGroup, signGroup int
	// fixedText counts the literal characters. Of two patterns that match a line, the one with more gets it.
	fixedText int
}

// compilePattern takes an empty expression to mean the whole line.
func compilePattern(expression string, s spelling) (*pattern, error) {
	if len(expression) > maxPattern {
		return nil, fmt.Errorf("it has more than %d bytes", maxPattern)
	}
	if expression == "" {
		expression = `(?s)^(.*)$`
	}
	compiled, err := regexp.Compile(expression)
	if err != nil {
		return nil, err
	}
	p := &pattern{
		spelling: s, expression: compiled,
		valueGroup: compiled.SubexpIndex("value"), signGroup: compiled.SubexpIndex("sign"),
	}
	p.fixedText = countFixedText(p.tree())
	if p.valueGroup < 0 {
		if s.valueType != 0 && (compiled.NumSubexp() > 1 || p.signGroup > 0) {
			return nil, errors.New("it is unclear which group is the value; " +
				"write that one as (?P<value>...), and a separate sign as (?P<sign>...)")
		}
		p.valueGroup = min(1, compiled.NumSubexp())
	}
	return p, nil
}

func (p *pattern) tree() *syntax.Regexp {
	tree, _ := syntax.Parse(p.expression.String(), syntax.Perl) // it has compiled already
	return tree
}

func countFixedText(node *syntax.Regexp) (count int) {
	var counts []int
	for _, sub := range node.Sub {
		counts = append(counts, countFixedText(sub))
		count += counts[len(counts)-1]
	}
	switch node.Op {
	case syntax.OpLiteral:
		return len(node.Rune)
	case syntax.OpAlternate:
		return slices.Min(counts)
	case syntax.OpStar, syntax.OpQuest:
		return 0
	case syntax.OpRepeat:
		return node.Min * count
	default:
		return count
	}
}

// startsWithFixedText reports whether the pattern begins with a literal character that is no part of a value.
func (p *pattern) startsWithFixedText() bool {
	tree := p.tree()
	if tree.Op != syntax.OpConcat {
		return false
	}
	first := tree.Sub[0]
	if first.Op == syntax.OpBeginText {
		first = tree.Sub[1]
	}
	return first.Op == syntax.OpLiteral && !unicode.IsSpace(first.Rune[0])
}

// matches accepts a nil pattern, which matches nothing.
func (p *pattern) matches(text string) bool { return p != nil && p.expression.MatchString(text) }

// A reading is what a pattern found in a line: a value, or why there is none.
type reading struct {
	value core.Value
	err   error
}

func (p *pattern) read(text string) (r reading, matched bool) {
	groups := p.expression.FindStringSubmatch(text)
	if groups == nil || p.valueType == 0 {
		return r, groups != nil
	}
	sign := ""
	if p.signGroup > 0 {
		sign = groups[p.signGroup]
	}
	r.value, r.err = p.parse(sign, groups[p.valueGroup])
	return r, true
}

// noMatch is the claim of patterns that do not recognize a line.
const noMatch = -1

// matchScore says how surely a line is meant for one of the patterns; more is surer. A pattern without
// fixed text matches nearly anything, so it claims only a line in which it finds a value.
func matchScore(patterns []*pattern, text string) int {
	best := noMatch
	for _, p := range patterns {
		if p.fixedText <= best {
			continue
		}
		if r, matched := p.read(text); matched && (p.fixedText > 0 || r.err == nil || errors.Is(r.err, errOverload)) {
			best = p.fixedText
		}
	}
	return best
}

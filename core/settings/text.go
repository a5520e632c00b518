package settings

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// YAML ends a plain value at a brace inside {…}, so the braces of ${NAME} pass
// through the parser as two characters that Unicode keeps for private use.
const openMark, closeMark = "\U000F0000", "\U000F0001"

var (
	bracedName = lazy.Regexp(`\$\{([A-Za-z_]\w*(?::-[^{}\n"']*)?)\}`)
	reference  = lazy.Regexp(`\$\$\{|\$\{([A-Za-z_]\w*)(:-[^{}]*)?\}|\$\{`)
	unmasker   = strings.NewReplacer(openMark, "{", closeMark, "}")
)

func maskReferences(text []byte) []byte {
	if !bytes.Contains(text, []byte("${")) {
		return text
	}
	return bracedName().ReplaceAll(text, []byte("$$"+openMark+"${1}"+closeMark))
}

// typed returns a scalar as it stands in the file.
func typed(node *yaml.Node) string {
	if !strings.Contains(node.Value, openMark) {
		return node.Value
	}
	return unmasker.Replace(node.Value)
}

// expand replaces each ${NAME} and ${NAME:-default}. It runs after parsing, so
// nothing in the environment can change the shape of the file.
func (d *decoder) expand(node *yaml.Node, f *field) (text string, ok bool) {
	if d.tagList != nil { // a list may come from anybody, and must not be able to publish the environment
		return node.Value, true
	}
	text, ok = typed(node), true
	length := len(text)
	if length <= maxText && strings.Contains(text, "${") {
		text = reference().ReplaceAllStringFunc(text, func(match string) string {
			value, found := d.lookUp(match, node, f)
			ok, length = ok && found, length+len(value)-len(match)
			if length > 2*maxText { // no later match can shorten it enough, so the rest need not be built
				return ""
			}
			return value
		})
		d.expanded += len(text)
	}
	switch {
	case length > maxText:
		return "", d.errorf(node, "%s: the value is longer than the limit of %dKB", f.key, maxText>>10)
	case d.expanded > maxExpanded:
		return "", d.stopAtLimit(node, "the values with ${NAME} in them exceed the limit of %dMB in all", maxExpanded>>20)
	default:
		return text, ok
	}
}

// lookUp returns what one match of reference stands for.
func (d *decoder) lookUp(match string, node *yaml.Node, f *field) (value string, ok bool) {
	parts := reference().FindStringSubmatch(match)
	name, fallback := parts[1], parts[2]
	value, set := os.LookupEnv(name)
	switch {
	case match == "$${":
		return "${", true
	case name == "":
		return "", d.errorf(node,
			"%s: ${ must start ${NAME} or ${NAME:-default}; write $${ for the characters themselves", f.key)
	case value == "" && fallback != "":
		return fallback[len(":-"):], true
	case !set:
		return "", d.errorf(node, "%s: the environment variable %s is not set", f.key, userfile.Excerpt(name))
	}
	d.hide(value, "${"+name+"}", node.Line)
	return value, true
}

// scalar sets v from a node, or leaves v as it is and reports why.
func (d *decoder) scalar(node *yaml.Node, v reflect.Value, f *field) bool {
	if node.Kind != yaml.ScalarNode {
		return d.errorf(node,
			"%s takes one value, not %s; put text that starts with [ or { in quotes", f.key, shape(node))
	}
	if isEmpty(node) && f.secret {
		return d.errorf(node, "%s has no value; put text that starts with # or & in quotes", f.key)
	}
	if isEmpty(node) && f.hex && node.Value == "" {
		return d.errorf(node, "%s has no value; write hex as 0x181, since YAML reads no value in #181 or &H181", f.key)
	}
	if isEmpty(node) && (v.Kind() != reflect.String || f.required || f.defaultText != nil || len(f.oneOf) > 0) {
		return d.errorf(node, "%s has no value", f.key)
	}
	if node.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(node.Tag, "!!") {
		return d.errorf(node, "%s: YAML reads a leading ! as a tag; put the text in quotes", f.key)
	}
	if node.Style == 0 && (strings.HasPrefix(node.Value, "“") && strings.HasSuffix(node.Value, "”") ||
		strings.HasPrefix(node.Value, "‘") && strings.HasSuffix(node.Value, "’")) {
		return d.errorf(node,
			`%s: the quotes are curly ones, which would be part of the value; type plain " instead`, f.key)
	}
	text, ok := d.expand(node, f)
	if !ok {
		return false
	}
	if isEmpty(node) {
		text = ""
	}
	if f.secret {
		d.hide(text, "(secret)", node.Line)
	}
	if err := d.set(text, v, f); err != nil {
		v.SetZero()
		if text == typed(node) && !f.secret {
			err = f.betterMistake(text, v.Type(), err)
		}
		return d.errorf(node, "%s: %s", f.key, explain(err, typed(node), text, f))
	}
	if v.Kind() == reflect.String && !f.secret && text != "" && text != typed(node) {
		if d.Expanded == nil {
			d.Expanded = map[string]string{}
		}
		d.Expanded[text] = typed(node)
	}
	d.warnOfDoubts(node, text, v, f)
	return true
}

// numberSign matches a comment that is more likely the end of a text, as in "Pump #3".
var numberSign = lazy.Regexp(`^#\d`)

// warnOfDoubts warns of a value that is valid, but probably not what the user meant.
func (d *decoder) warnOfDoubts(node *yaml.Node, text string, v reflect.Value, f *field) {
	if comment := node.LineComment; node.Style == 0 && v.Kind() == reflect.String && len(comment) > 1 {
		if numberSign().MatchString(comment) || f.secret && comment[1] != ' ' {
			d.warnf(node, "%s ends before the #, which starts a comment; if the rest belongs to it, use quotes", f.key)
		}
	}
	switch doubt := f.doubt(text, v); {
	case doubt == "":
	case text == typed(node):
		d.warnf(node, "%s: %s %s", f.key, userfile.Excerpt(text), doubt)
	case f.hex: // no message shows what the environment holds
		d.warnf(node, "%s: the value of %s is read as decimal; if it is hex, put 0x before it", f.key, describe(node))
	}
}

// explain puts a scalar's mistake into words. It shows what was typed, never what that expanded to.
func explain(err error, typed, text string, f *field) string {
	subject := `"` + userfile.Excerpt(typed) + `"`
	if f.secret {
		subject = "the value"
	} else if typed != text {
		subject = "the value of " + subject
	}
	_, worded := errors.AsType[mistake](err)
	const longest = 300
	switch {
	case worded:
		return fmt.Sprintf("%s %v", subject, err)
	case !f.secret && typed == text && len(text) <= longest:
		return err.Error()
	case f.name:
		return fmt.Sprintf("%s is not a name; use 1 to %d bytes of letters, digits, _ and -", subject, core.MaxName)
	default:
		return subject + " is not valid here"
	}
}

// set gives v the value of text, if the field's rules allow it.
func (d *decoder) set(text string, v reflect.Value, f *field) error {
	if len(f.oneOf) > 0 {
		keyword, ok := keywordFor(text, f.oneOf)
		if !ok {
			return unknownKeyword(text, f.oneOf)
		}
		text = keyword
	}
	if f.hex && !isPlainDecimal(text) {
		text = markedHex().ReplaceAllString(text, "0x$1$2")
	}
	if f.rate {
		text = withoutRateUnit(text)
	}
	if f.percent {
		text = strings.TrimSuffix(strings.TrimSpace(plainASCII(text)), "%")
	}
	if f.name {
		if err := core.CheckName(text); err != nil {
			return err
		}
	}
	if text == "" && f.required && f.path {
		return mistake("is empty")
	}
	if f.path || f.endpoint && strings.Contains(text, "://") {
		text = d.absolute(text)
	}
	if v.Kind() == reflect.String && len(f.oneOf) == 0 {
		text = d.arena.keep(text)
	}
	switch err := parseScalar(text, v); {
	case errors.Is(err, errOverflow):
		return f.rangeOf(v.Type())
	case err != nil:
		return err
	case f.nonzero && v.CanFloat() && v.Float() == 0:
		return mistake("is out of range: it cannot be 0")
	default:
		return f.checkBounds(v)
	}
}

// absolute starts a relative file or scheme://file at the configuration's folder.
func (d *decoder) absolute(path string) string {
	prefix := ""
	if scheme, file, ok := strings.Cut(path, "://"); ok {
		prefix, path = strings.ToLower(scheme)+"://", file
	}
	if path == "" || filepath.IsAbs(path) {
		return prefix + path
	}
	return prefix + filepath.Join(d.folder, path)
}

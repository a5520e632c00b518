package settings

import (
	"bytes"
	"io"
	"sort"
	"strconv"
	"strings"
	"unicode"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// checkCharacters reports the characters that the parser would refuse without naming a line,
// or would take for part of a key.
func (d *decoder) checkCharacters(text []byte) bool {
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if bytes.ContainsFunc(line, isControl) {
			d.lineErrorf(number, "this line holds a control character; is this a text file?")
			return false
		}
		switch {
		case d.stopped():
		case bytes.HasPrefix(line, []byte("```")):
			d.lineErrorf(number, "``` is Markdown, copied with the text; remove this line")
		case bytes.ContainsRune(line, '\u00a0') && fixedSpace().Match(line):
			d.lineErrorf(number,
				"this line has a non-breaking space, as from a web page, before or after its key; type plain spaces")
		}
	}
	return len(d.Problems) == 0
}

func isControl(r rune) bool {
	return unicode.IsControl(r) && r != '\n' && r != '\t' || r == 0xfffe || r == 0xffff
}

// checkTabs reports each line that is indented with a tab.
func (d *decoder) checkTabs(text []byte) bool {
	number := 0
	for line := range bytes.Lines(text) {
		number++
		indent := line[:len(line)-len(bytes.TrimLeft(line, " \t-"))]
		if bytes.ContainsRune(indent, '\t') && !d.stopped() {
			d.lineErrorf(number, "this line is indented with a tab; YAML needs spaces")
		}
	}
	return len(d.Problems) == 0
}

var (
	parserMessage = lazy.Regexp(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)`)
	fixedSpace    = lazy.Regexp(`^[ -]*(\w+:)?\x{a0}`)
	openQuote     = lazy.Regexp(`(?m)^[^#"'\n]*: +("[^"\n]*|'[^'\n]*)$`)
)

const (
	badIndent = "this line does not fit the one above it; " +
		`check the indentation of both, each "- ", and any text after a closing quote or bracket`
	badColon = "a colon is out of place; check the indentation of this line and the one above, " +
		`and that each has "key: ", and put quotes around text that holds ": "`
	openBrace = "a { is not closed, or a comma is missing between its settings; " +
		`put quotes around text that holds , [ ] { } or ": "`
	badAlias = "* starts an alias, and no anchor above has that name; put text that starts with * in quotes"
	badStart = "a value starts with a character that YAML keeps for itself, such as % @ ` * or &; put it in quotes"
)

// syntaxError rewords the parser's complaint. The parser counts some lines from
// 0, and for others names the start of the enclosing block. lineEnds are the offsets
// at which the lines end that the parser has read.
func (d *decoder) syntaxError(text []byte, lineEnds []int, err error) {
	parts := parserMessage().FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(parts[1])
	says := func(words string) bool { return strings.Contains(parts[2], words) }
	cause := "this is not valid YAML: " + userfile.Excerpt(parts[2])
	switch {
	case says("max depth"):
		d.lineErrorf(max(1, line), "nesting is deeper than the limit of %d levels", maxDepth)
		return
	case !d.checkTabs(text):
		return
	case says("',' or '}'"):
		line, cause = failingLine(text, lineEnds, err), openBrace
	case says("',' or ']'"):
		line, cause = failingLine(text, lineEnds, err), "a [ is not closed, or a comma is missing between its entries"
	case says("expected key"), says("'-' indicator"), says("<document start>"):
		line, cause = failingLine(text, lineEnds, err), badIndent
	case says("sequence entries"):
		cause = badIndent
	case says("node content"):
		line, cause = failingLine(text, lineEnds, err), "a value is missing, or a bracket or comma is out of place"
	case says("unknown anchor"):
		// The name is not shown: it may be a password that starts with *.
		line, cause = failingLine(text, lineEnds, err), badAlias
	case says("mapping values"):
		cause = badColon
	case says("expected ':'"):
		cause = "a key needs a colon and a space after it"
	case says("cannot start any token"), says("alphabetic or numeric"):
		cause = badStart
	case says("escape"), says("hexdecimal"):
		cause = `a backslash inside "…" starts an escape; use '…' instead`
	}
	if open := openQuote().FindIndex(text); open != nil {
		if opens := 1 + bytes.Count(text[:open[0]], []byte("\n")); opens <= line || says("end of stream") {
			line, cause = opens, "a quote is not closed"
		}
	}
	d.lineErrorf(max(1, line), "%s", cause)
}

// failingLine finds the line of a syntax error. It searches for the shortest run of lines from
// the top that gives the same error as the whole text.
func failingLine(text []byte, lineEnds []int, failure error) int {
	const (
		lookahead = 32      // lines that the parser may have read past the fault
		largest   = 2 << 20 // each step of the search parses the text again
	)
	if len(text) > largest {
		return len(lineEnds) // the fault is on this line or just above it
	}
	first := max(0, len(lineEnds)-lookahead)
	ends := lineEnds[first:]
	return first + 1 + sort.Search(len(ends)-1, func(i int) bool {
		_, err := parseDocuments(bytes.NewReader(text[:ends[i]]))
		return err != nil && err.Error() == failure.Error()
	})
}

// A lineReader gives a line at a time, and so shows how far its reader came.
type lineReader struct {
	rest []byte
	read int
	ends []int
}

func (r *lineReader) Read(into []byte) (int, error) {
	if len(r.rest) == 0 {
		return 0, io.EOF
	}
	chunk := r.rest[:min(len(r.rest), len(into))]
	if end := bytes.IndexByte(chunk, '\n'); end >= 0 {
		chunk = chunk[:end+1]
	}
	n := copy(into, chunk)
	r.rest, r.read = r.rest[n:], r.read+n
	if len(r.rest) == 0 || bytes.HasSuffix(chunk, []byte("\n")) {
		r.ends = append(r.ends, r.read)
	}
	return n, nil
}

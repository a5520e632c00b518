package settings

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/core"
)

// Limits of a report. Decoding stops at either limit on mistakes, since such a file is no configuration.
const (
	maxMistakes = 1000
	maxRepeats  = 250_000 // of mistakes that are already listed
	maxWarnings = 1000
)

// A Report is the outcome of reading one file. Checks that span settings add their findings
// to it, so that the user gets one list.
type Report struct {
	// Problems has the mistakes and the warnings. Its Err method says whether the file can be used.
	Problems core.Problems
	// Filled is false if the file could not be read as a group of settings at all.
	Filled bool
	// Expanded maps each text setting that has a ${NAME} in it to the form in which the file has it.
	Expanded map[string]string

	file       string
	folder     string                // where relative paths start
	unusable   map[fileLine][]string // for each line of a group, the group's keys that have no usable value
	redactions []redaction
	seen       map[string]bool

	mistakes, repeats, warnings int
}

type fileLine struct {
	file string
	line int
}

// A redaction is text that no message may repeat, with what stands in its place.
type redaction struct {
	text, standIn string
	line          int
}

func (r *Report) hide(text, standIn string, line int) {
	if text != "" && !slices.ContainsFunc(r.redactions, func(h redaction) bool { return h.text == text }) {
		r.redactions = append(r.redactions, redaction{text, standIn, line})
	}
}

// Unusable returns the keys of the group at a place that have no usable value.
func (r *Report) Unusable(at core.Origin) []string {
	return r.unusable[fileLine{at.File, at.Line}]
}

// MarkUnusable marks keys of a group as having no usable value, so that Add drops the problems that name them.
func (r *Report) MarkUnusable(at core.Origin, keys ...string) {
	if len(keys) == 0 {
		return
	}
	if r.unusable == nil {
		r.unusable = map[fileLine][]string{}
	}
	mark := func(line int) {
		place := fileLine{at.File, line}
		for _, key := range keys {
			if !slices.Contains(r.unusable[place], key) { // many devices may share one row of a tag list
				r.unusable[place] = append(r.unusable[place], key)
			}
		}
	}
	mark(at.Line)
	for _, below := range at.Keys {
		if below != 0 {
			mark(at.Line + below)
		}
	}
}

// Add adds the problems that later checks of the decoded settings found. It drops those that only
// follow from a setting that is already reported, and takes secrets out of the rest.
func (r *Report) Add(later core.Problems) {
	for _, problem := range later {
		if r.mistakes > maxMistakes {
			return
		}
		if !problem.Warning && r.mistakes == maxMistakes {
			problem = core.Problem{At: core.Origin{File: r.file}, Cause: "there are more mistakes than these"}
		}
		if problem.Warning && r.warnings > maxWarnings || slices.ContainsFunc(r.Unusable(problem.At), func(key string) bool {
			return replaceWord(problem.Cause, key, "") != problem.Cause
		}) {
			continue
		}
		r.add(r.redact(problem))
	}
}

// add lists a problem once, however often an anchor or a pattern repeats it.
func (r *Report) add(problem core.Problem) {
	if problem.Warning && r.warnings >= maxWarnings {
		problem = core.Problem{At: core.Origin{File: r.file}, Cause: "there are more warnings than these", Warning: true}
	}
	text := problem.String()
	if r.seen[text] {
		if !problem.Warning {
			r.repeats++
		}
		return
	}
	if r.seen == nil {
		r.seen = map[string]bool{}
	}
	r.seen[text] = true
	r.Problems = append(r.Problems, problem)
	if problem.Warning {
		r.warnings++
	} else {
		r.mistakes++
	}
}

func (r *Report) tooManyMistakes() bool { return r.mistakes >= maxMistakes || r.repeats >= maxRepeats }

func (r *Report) redact(problem core.Problem) core.Problem {
	// Away from the line that holds it, a match with a shorter secret is probably a coincidence.
	const distinctive = 4
	for _, h := range r.redactions {
		if len(h.text) >= distinctive && problem.At.File != r.file {
			problem.At.File = replaceWord(problem.At.File, h.text, h.standIn)
		}
		if len(h.text) >= distinctive || h.line == problem.At.Line && problem.At.File == r.file {
			quoted := strconv.Quote(h.text)
			problem.Cause = replaceWord(problem.Cause, h.text, h.standIn)
			problem.Cause = replaceWord(problem.Cause, quoted[1:len(quoted)-1], h.standIn)
		}
	}
	return problem
}

// replaceWord replaces word wherever it is not part of a longer one.
func replaceWord(text, word, with string) string {
	inWord := func(r rune, _ int) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) || r == '_' }
	var result strings.Builder
	for word != "" {
		before, after, found := strings.Cut(text, word)
		if !found {
			break
		}
		result.WriteString(before)
		if inWord(utf8.DecodeLastRuneInString(result.String())) && inWord(utf8.DecodeRuneInString(word)) ||
			inWord(utf8.DecodeRuneInString(after)) && inWord(utf8.DecodeLastRuneInString(word)) {
			result.WriteString(word)
		} else {
			result.WriteString(with)
		}
		text = after
	}
	return result.String() + text
}

package dbcfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// Limits of one file.
const (
	maxMessages       = 50_000
	maxSignals        = 250_000
	maxMessageSignals = 8192
	maxNesting        = 32          // multiplexers above one signal, as package cansignal allows
	maxRanges         = 1024        // that select one signal
	maxAllRanges      = 2_000_000   // over all signals
	maxTexts          = 2_000_000   // names of values, over all signals and value tables
	maxAttribute      = 1024        // bytes in the value of an attribute that is used
	maxSteps          = 100_000_000 // comparisons of signals and their ranges, which grow as a square
	maxWarnings       = 1000        // the rest are counted, but a skipped message is always named
)

// A File is what a DBC file describes.
type File struct {
	// Messages compile, and their names and their signals' are distinct topic levels.
	Messages []cansignal.Message
	// Skipped are the unsound messages, as far as they could be read. If a message's id or
	// length is unreadable, it has no Period, so that no timing proof rests on it.
	Skipped []cansignal.Message
}

// A message is one BO_ statement with all that the file says about it.
type message struct {
	cansignal.Message
	roles      []role           // by signal
	named      map[string][]int // signals, by the names that statements call them
	attributes attributes
	// placeholder marks the message in which editors keep signals that belong to none.
	placeholder bool
	framed      bool // its id and length are sound
	fault       *fault
}

// A fault is why a message is skipped, or why a signal is left out.
type fault struct {
	line  int
	cause string
}

// markUnsound has the message skipped. If there are several causes, the first is reported.
func (m *message) markUnsound(line int, format string, args ...any) {
	if m.fault == nil {
		m.fault = &fault{line, fmt.Sprintf(format, args...)}
	}
}

// leaveOut has one signal left out of the message. If there are several causes, the first is reported.
func (m *message) leaveOut(signal, line int, format string, args ...any) {
	if m.roles[signal].fault == nil {
		m.roles[signal].fault = &fault{line, fmt.Sprintf(format, args...)}
	}
}

// A reader holds what has been read of one file.
type reader struct {
	path     string
	warnings core.Problems
	unlisted int // warnings past the limit

	messages []*message
	byID     map[canframe.ID][]*message
	current  *message // the message that a SG_ statement would belong to

	signals, ranges, texts, steps int // counted against the limits

	tables            map[string]map[int64]string
	defaults, network attributes
	frameFormats      []string
	sendTypes         []string
}

// Read interprets the contents of the DBC file at path. Only a file that is no
// DBC, or is past a limit, adds more than warnings to problems.
func Read(path string, data []byte, problems *core.Problems) File {
	r := &reader{path: path, byID: map[canframe.ID][]*message{}, tables: map[string]map[int64]string{}}
	text := string(userfile.Text(data))
	if !looksLikeDBC(text) {
		problems.Errorf(r.at(0), "this is not a DBC file: it has no statement such as VERSION, BU_ or BO_")
		return File{}
	}
	if line := userfile.ForeignLine(data); line > 0 {
		r.warnf(line, "%s", userfile.ForeignText)
	}
	// Two passes, because a statement may come before the message or table that it names.
	for s := range statements(text) {
		r.define(s)
		if !r.withinLimits(s.line, problems) {
			return File{}
		}
	}
	for s := range statements(text) {
		r.annotate(s)
		if !r.withinLimits(s.line, problems) {
			return File{}
		}
	}
	file := r.finish()
	if !r.withinLimits(0, problems) {
		return File{}
	}
	slices.SortStableFunc(r.warnings, func(a, b core.Problem) int { return cmp.Compare(a.At.Line, b.At.Line) })
	*problems = append(*problems, r.warnings...)
	if r.unlisted > 0 {
		problems.Warnf(r.at(0), "%d more warnings are not shown; none is of a skipped message", r.unlisted)
	}
	if len(file.Messages) == 0 {
		problems.Warnf(r.at(0), "the file describes no message that can be decoded")
	}
	return file
}

// withinLimits reports whether the file is still within every limit. If not, it adds an error to problems.
func (r *reader) withinLimits(line int, problems *core.Problems) bool {
	for _, limit := range [...]struct {
		count, most int
		what        string
	}{
		{len(r.messages), maxMessages, "messages"},
		{r.signals, maxSignals, "signals"},
		{r.ranges, maxAllRanges, "ranges of multiplexer values"},
		{r.texts, maxTexts, "names of values"},
		{r.steps, maxSteps, "comparisons to check its layout"},
	} {
		if limit.count > limit.most {
			problems.Errorf(r.at(line), "the file takes more than the limit of %d %s", limit.most, limit.what)
			return false
		}
	}
	return true
}

func looksLikeDBC(text string) bool {
	for s := range statements(text) {
		isVersion := s.keyword == "VERSION" && s.token(0).kind == quoted
		if isVersion || keywords[s.keyword] && strings.HasSuffix(s.keyword, "_") {
			return true
		}
	}
	return false
}

// define is the first pass. It reads the statements that declare something.
func (r *reader) define(s statement) {
	switch s.keyword {
	case "BO_":
		r.readMessage(s)
	case "SG_":
		r.readSignal(s)
	case "VAL_TABLE_":
		r.readTable(s)
	case "BA_DEF_":
		r.readAttributeType(s)
	case disabledMessage:
		r.closeMessage()
	default:
		if !keywords[s.keyword] {
			r.readUnknown(s)
		}
	}
}

// annotate is the second pass. It reads the statements that refer to a message or a signal.
func (r *reader) annotate(s statement) {
	switch s.keyword {
	case "CM_":
		r.readComment(s)
	case "VAL_":
		r.readTexts(s)
	case "BA_", "BA_DEF_DEF_":
		r.readAttribute(s)
	case "SIG_VALTYPE_":
		r.readValueType(s)
	case "SG_MUL_VAL_":
		r.readSelection(s)
	}
}

// finish checks each message as a whole, and sorts the sound ones from those that are skipped.
func (r *reader) finish() (file File) {
	firstWith := map[canframe.ID]int{}
	for _, m := range r.messages {
		if m.placeholder {
			if len(m.Signals) > 0 {
				r.warnf(m.At.Line, "the %d signals of %s belong to no frame and are left out",
					len(m.Signals), shown(m.Name))
			}
			continue
		}
		if line, taken := firstWith[m.ID]; taken {
			m.markUnsound(m.At.Line, "its id 0x%s is already that of the message on line %d", m.ID, line)
		}
		r.applyAttributes(m)
		r.completeLayout(m)
		if m.fault != nil {
			r.warnings.Warnf(r.at(m.fault.line), "message %s is skipped: %s", shown(m.Name), m.fault.cause)
			m.Name = stemOf(m.Name)
			if !m.framed {
				m.ID, m.Period = m.ID&(canframe.Extended|canframe.MaxExtended), 0
			}
			file.Skipped = append(file.Skipped, m.Message)
			continue
		}
		firstWith[m.ID] = m.At.Line
		file.Messages = append(file.Messages, m.Message)
	}
	r.spellMessages(file.Messages)
	return file
}

func (r *reader) at(line int) core.Origin { return core.Origin{File: r.path, Line: line} }

func (r *reader) warnf(line int, format string, args ...any) {
	if len(r.warnings) >= maxWarnings {
		r.unlisted++
		return
	}
	r.warnings.Warnf(r.at(line), format, args...)
}

// shown shortens and escapes text from the file, so that it can be quoted in a warning.
func shown(text string) string { return userfile.Excerpt(text) }

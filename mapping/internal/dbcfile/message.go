package dbcfile

import (
	"fmt"
	"slices"
	"strings"

	"go.einride.tech/can/pkg/dbc"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
	"github.com/fieldbridge/fieldbridge/internal/multiframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

const (
	noNode        = "Vector__XXX"
	placeholderID = canframe.ID(dbc.IndependentSignalsMessageID)
)

// readMessage reads: BO_ id name: length sender
func (r *reader) readMessage(s statement) {
	m := &message{named: map[string][]int{}}
	m.At, m.Name = r.at(s.line), strings.Clone(s.token(1).text)
	r.messages, r.current = append(r.messages, m), m

	written, readable := parseID(s.token(0).text)
	m.ID = flagged(written)
	m.placeholder = written|canframe.Extended == placeholderID || m.Name == string(dbc.IndependentSignalsMessageName)
	if readable {
		r.byID[m.ID] = append(r.byID[m.ID], m)
	}

	c := clean(s)
	c.addKey(0)
	c.addName(1)
	c.addName(2)
	c.addNumber(3)
	c.add(noNode) // The sender may be missing, or be several.
	def := parse[dbc.MessageDef](c)
	switch {
	case m.placeholder:
	case def == nil || !readable:
		m.markUnsound(s.line, "expected BO_ id name: length sender")
	case m.ID&^canframe.Extended > canframe.MaxExtended:
		m.markUnsound(s.line, "its id %#x has more than 29 bits", uint32(written&^canframe.Extended))
	case def.Size > multiframe.MaxTransport:
		m.markUnsound(s.line, "its %d bytes are more than one frame holds", def.Size)
	default:
		m.Length, m.framed = int(def.Size), true
		if sender := s.token(4).text; sender != noNode {
			m.Sender = plain(sender, core.MaxName)
		}
		if slices.ContainsFunc(s.tokens[4:], isLayout) {
			r.loseSignal(m, s.line)
		}
		if written != m.ID {
			r.warnf(s.line,
				"message %s: the id %d is too big for 11 bits and lacks the extended flag; "+
					"it is taken as the 29-bit id 0x%s",
				shown(m.Name), written, m.ID)
		}
	}
}

// isLayout reports whether a token belongs to a signal's layout. Among the names of nodes,
// such a token means that a signal has lost its keyword or its line break.
func isLayout(t token) bool { return t.is("|") || t.is("@") }

// loseSignal warns of a line that holds a signal's layout without the keyword SG_.
func (r *reader) loseSignal(m *message, line int) {
	m.Incomplete = true
	r.warnf(line, "a signal of %s is left out: it does not start with SG_", shown(m.Name))
}

// readUnknown reports a line that starts with no keyword. If the line looks like a damaged
// message or signal, it also keeps the signals around it from being misread.
func (r *reader) readUnknown(s statement) {
	disabled := strings.HasPrefix(s.keyword, "#")
	if !disabled && s.index("@") >= 0 && s.index("|") >= 0 && r.current != nil {
		r.loseSignal(r.current, s.line)
		return
	}
	r.warnf(s.line, "a line that starts with %q is no DBC statement and is ignored", shown(s.keyword))
	switch {
	case disabled:
		if strings.TrimLeft(s.keyword, "#") == "BO_" || s.token(0).is("BO_") {
			r.closeMessage()
		}
	case s.index(":") > 0 && s.index(":") <= 2:
		if _, isLength := parseWhole(s.token(s.index(":") + 1).text); isLength {
			r.current = nil
		}
	}
}

// closeMessage keeps the signals under a disabled BO_ line from joining the message above it.
func (r *reader) closeMessage() {
	if r.current != nil && len(r.current.Signals) > 0 {
		r.current = nil
	}
}

// A role is what the reader notes about a signal besides its layout, above all its part in multiplexing.
type role struct {
	selects  bool   // it is a multiplexer, marked M
	selected bool   // it is multiplexed, with a mark such as m1
	page     uint64 // the multiplexer's value in that mark
	longName string
	fault    *fault // why the signal is left out, or nil
	// startValue is the text of the signal's own GenSigStartValue.
	startValue string
}

// roleShape matches a multiplexer mark. It is compiled on first use, since most gateways read no DBC file.
var roleShape = lazy.Regexp(`^[mM](?:(\d+)([mM]?))?$`)

// readSignal reads: SG_ name role : start|bits@order (scale,offset) [min|max] "unit" receivers
func (r *reader) readSignal(s statement) {
	m, name := r.current, strings.Clone(s.token(0).text)
	if m == nil {
		r.warnf(s.line, "signal %s is under no message and is left out", shown(name))
		return
	}
	r.signals++
	part, colon := role{}, 1
	if s.token(1).kind == word {
		part, colon = r.readRole(s), 2
	}
	index := len(m.Signals)
	m.named[name] = append(m.named[name], index)
	m.Signals = append(m.Signals, cansignal.Signal{At: r.at(s.line), Name: name, Kind: core.KindUint})
	m.roles = append(m.roles, part)

	floatBits := translateFloatOrder(s)
	def := parseLayout(s, colon)
	if def == nil {
		m.leaveOut(index, s.line,
			"expected SG_ name : start|bits@1+ (scale,offset), with @1 or @0, + or -, and points in decimals")
		return
	}
	const beyond = 1 << 16 // past the end of any frame, and small enough not to overflow
	signal := &m.Signals[index]
	signal.Start, signal.Bits = int(min(def.StartBit, beyond)), int(min(def.Size, beyond))
	signal.BigEndian, signal.Scale, signal.Offset = def.IsBigEndian, def.Factor, def.Offset
	if floatBits > 0 {
		r.makeFloat(signal, floatBits, s.line)
	} else if def.IsSigned {
		signal.Kind = core.KindInt
	}
	if def.Factor == 0 && !m.placeholder {
		r.warnf(s.line, "signal %s has a scale of 0, so its value is always its offset", shown(name))
	}
	s.tokens = s.tokens[s.index(")")+1:]
	r.readRangeAndUnit(m, s, signal)
}

// translateFloatOrder handles SavvyCAN's way to mark a float, which is a byte order above 1. It puts
// the standard order in the statement, and returns the float's width. For any other signal it returns 0.
func translateFloatOrder(s statement) (floatBits int) {
	at := s.index("@") + 1
	text := s.token(at).text
	if at == 0 || text == "" {
		return 0
	}
	var order string
	switch text[0] {
	case '2':
		order, floatBits = "0", 32
	case '3':
		order, floatBits = "0", 64
	case '5':
		order, floatBits = "1", 32
	case '6':
		order, floatBits = "1", 64
	default:
		return 0
	}
	s.tokens[at].text = order + text[1:]
	return floatBits
}

// makeFloat makes a float of a signal, which the given line says has floatBits bits.
func (r *reader) makeFloat(signal *cansignal.Signal, floatBits, line int) {
	signal.Kind = core.KindFloat64 // widening a float keeps its exact value, which is what other decoders print
	if signal.Bits != floatBits && (signal.Bits == 32 || signal.Bits == 64) {
		r.warnf(line, "signal %s is called a %d-bit float but has %d bits, and is read by those",
			shown(signal.Name), floatBits, signal.Bits)
	}
}

// readRole reads the multiplexer mark after a signal's name: M, m1 or m1M.
func (r *reader) readRole(s statement) role {
	name, text := shown(s.token(0).text), s.token(1).text
	parts := roleShape().FindStringSubmatch(text)
	if parts != nil && parts[1] == "" {
		if text == "m" {
			r.warnf(s.line, "signal %s is marked m with no number; it is taken as the multiplexer, M", name)
		}
		return role{selects: true}
	}
	if parts != nil {
		if page, ok := parseWhole(parts[1]); ok {
			return role{selects: parts[2] != "", selected: true, page: page}
		}
	}
	cause := fmt.Sprintf("expected a colon or a multiplexer mark such as M, m1 or m1M, not %q", shown(text))
	return role{fault: &fault{s.line, cause}}
}

// parseLayout parses a signal as far as its offset: the part that decides its value.
func parseLayout(s statement, colon int) *dbc.SignalDef {
	end := s.index(")")
	c := clean(s)
	c.addName(0)
	for i := colon; i <= end; i++ {
		switch t := s.token(i); {
		case t.is("0+"), t.is("0-"), t.is("1+"), t.is("1-"), t.is("+"), t.is("-"):
			c.add(t.text)
		default:
			c.addNumber(i)
		}
	}
	c.add(`[0|0] "" ` + noNode)
	return parse[dbc.SignalDef](c)
}

// readRangeAndUnit reads the rest of a signal, where a fault cannot make a value wrong.
func (r *reader) readRangeAndUnit(m *message, rest statement, signal *cansignal.Signal) {
	if rest.token(0).is("[") {
		low, lowOK := parseNumber(rest.token(1).text)
		high, highOK := parseNumber(rest.token(3).text)
		if lowOK && highOK && rest.token(2).is("|") && rest.token(4).is("]") {
			signal.Min, signal.Max = low, high
		} else {
			r.warnf(rest.line, "signal %s: its range is not [min|max] and is ignored", shown(signal.Name))
		}
	}
	if next := rest.index("@"); next >= 0 {
		r.loseSignal(m, rest.line)
		rest.tokens = rest.tokens[:next]
	}
	if unit := rest.token(rest.index("]") + 1); unit.kind == quoted {
		signal.Unit = plain(unit.text, core.MaxName)
	} else {
		r.warnf(rest.line, "signal %s: its unit is missing or not between quotes, and is left empty",
			shown(signal.Name))
	}
}

// messagesOf returns the messages that token i of a statement names by id.
func (r *reader) messagesOf(s statement, i int) []*message {
	id, ok := parseID(s.token(i).text)
	found := r.byID[flagged(id)]
	if len(found) == 0 {
		found = r.byID[id^canframe.Extended] // Files disagree with themselves on the flag.
	}
	if !ok || len(found) == 0 {
		r.warnf(s.line, "this %s is ignored: there is no message with the id %q", s.keyword, shown(s.token(i).text))
		return nil
	}
	const most = 8 // Of messages that share an id only one is used, and each costs time here.
	return found[:min(len(found), most)]
}

// eachSignal visits the signals that token i and the next name by id and name.
func (r *reader) eachSignal(s statement, i int, visit func(m *message, signal int)) {
	messages, name := r.messagesOf(s, i), s.token(i+1).text
	explained := len(messages) == 0 // the signal was found, or another warning says why it was not
	for _, m := range messages {
		explained = explained || m.fault != nil || m.Incomplete || m.placeholder || len(m.named[name]) > 0
		for _, signal := range m.named[name] {
			r.steps++
			if r.texts <= maxTexts {
				visit(m, signal)
			}
		}
	}
	if !explained {
		r.warnf(s.line, "this %s is ignored: message %s has no signal %q",
			s.keyword, shown(messages[0].Name), shown(name))
	}
}

// readValueType reads: SIG_VALTYPE_ id signal : 0 for an integer, 1 a float or 2 a double
func (r *reader) readValueType(s statement) {
	c := clean(s)
	c.addKey(0)
	c.addName(1)
	for i := 2; i < len(s.tokens); i++ {
		c.addNumber(i)
	}
	c.add(";")
	def := parse[dbc.SignalValueTypeDef](c)
	r.eachSignal(s, 0, func(m *message, i int) {
		if def == nil {
			m.leaveOut(i, s.line, "expected SIG_VALTYPE_ id signal : 0, 1 or 2")
		} else if def.SignalValueType != dbc.SignalValueTypeInt {
			r.makeFloat(&m.Signals[i], 32*int(def.SignalValueType), s.line)
		}
	})
}

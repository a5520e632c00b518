package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

const (
	maxBadLinesShown = 10
	maxUnknownIDs    = 4096 // counted one by one; more would let memory grow with the log
	maxUnknownShown  = 8
	flushSize        = 128 << 10
	progressEvery    = 200 * time.Millisecond
)

// A decoding turns one candump log into JSON lines, without allocating for a frame.
type decoding struct {
	decoder  *cansignal.Decoder
	messages []messagePrinter
	name     string
	std      streams
	in       io.Reader
	pending  []byte

	progress    bool
	size, read  int64
	lastShown   time.Time
	lineIsShown bool

	decoded, short, unknown, special, badLines, notFinite int64
	unknownIDs                                            map[canframe.ID]int64
}

type messagePrinter struct {
	head    string // from the message's name to its first signal
	length  int
	signals []signalPrinter
}

// A signalPrinter remembers its last text, since most signals of a frame have not changed.
type signalPrinter struct {
	variable *core.Variable
	bits     uint64
	key      int    // the length of "name": in text
	text     []byte // "name":value, and only the key if there is no finite value
}

func newDecoding(messages []cansignal.Message, name string, size int64, std streams) (*decoding, error) {
	decoder, err := cansignal.NewDecoder(messages)
	d := &decoding{decoder: decoder, name: name, size: size, std: std, unknownIDs: map[canframe.ID]int64{}}
	// On one terminal with the results, progress would only break their lines.
	d.progress = onTerminal(std.err) && !onTerminal(std.out)
	for _, m := range messages {
		// Names hold only letters, digits, _ and -, which JSON does not escape.
		printer := messagePrinter{head: `,"message":"` + m.Name + `","signals":{`, length: m.Length}
		for i := range m.Signals {
			key := `"` + m.Signals[i].Name + `":`
			printer.signals = append(printer.signals, signalPrinter{variable: new(m.Signals[i].Variable()), key: len(key), text: []byte(key)})
		}
		d.messages = append(d.messages, printer)
	}
	return d, err
}

func onTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func (d *decoding) run(in io.Reader) error {
	d.in = in
	var err error
	for log := canframe.NewLogReader(d); err == nil; {
		var record *canframe.Record
		if record, err = log.Next(); err == nil {
			err = d.decode(record)
		} else if bad, ok := errors.AsType[*canframe.LineError](err); ok {
			d.refuse(bad)
			err = nil
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	err = cmp.Or(err, d.flush())
	d.summarise()
	if err == nil && d.badLines > 0 && d.decoded+d.unknown+d.special == 0 {
		return badLog(d.name, errors.New("no line is a frame as candump -L writes it"))
	}
	return err
}

// Read gives the log to its parser. It may wait, so the results so far go out first.
func (d *decoding) Read(into []byte) (int, error) {
	if err := d.flush(); err != nil {
		return 0, err
	}
	d.showProgress()
	n, err := d.in.Read(into)
	d.read += int64(n)
	return n, err
}

func (d *decoding) flush() error {
	if len(d.pending) == 0 {
		return nil
	}
	_, err := d.std.out.Write(d.pending)
	d.pending = d.pending[:0]
	return err
}

func (d *decoding) decode(record *canframe.Record) error {
	frame := &record.Frame
	if frame.Remote || frame.Error {
		d.special++
		return nil
	}
	index, known := d.decoder.Find(frame.ID)
	if !known {
		if d.unknown++; len(d.unknownIDs) < maxUnknownIDs || d.unknownIDs[frame.ID] > 0 {
			d.unknownIDs[frame.ID]++
		}
		return nil
	}
	message := &d.messages[index]
	if d.decoded++; int(frame.Length) < message.length {
		d.short++
	}
	b := strconv.AppendInt(append(d.pending, `{"line":`...), int64(record.Line), 10)
	b = appendSeconds(append(b, `,"time":`...), record.Time)
	b = strconv.AppendUint(append(b, `,"id":`...), uint64(frame.ID.Number()), 10)
	b = append(b, message.head...)
	for _, reading := range d.decoder.Decode(index, frame.Payload()) {
		if text := message.signals[reading.Signal].print(reading.Raw); text != nil {
			b = append(append(b, text...), ',')
		} else {
			d.notFinite++
		}
	}
	if b[len(b)-1] == ',' {
		b = b[:len(b)-1]
	}
	if d.pending = append(b, "}}\n"...); len(d.pending) > flushSize {
		return d.flush()
	}
	return nil
}

// appendSeconds writes six decimals as candump does, or nine if the log had them.
func appendSeconds(b []byte, nanoseconds int64) []byte {
	b = strconv.AppendInt(b, nanoseconds/1e9, 10)
	point, fraction := len(b), 1e9+nanoseconds%1e9
	if fraction%1e3 == 0 {
		fraction /= 1e3
	}
	b = strconv.AppendInt(b, fraction, 10)
	b[point] = '.' // over the leading 1
	return b
}

// print returns "name":value, or nil for a value that JSON has no number for.
func (p *signalPrinter) print(raw core.Value) []byte {
	if raw.Bits == p.bits && len(p.text) > p.key {
		return p.text
	}
	p.bits, p.text = raw.Bits, p.text[:p.key]
	switch value := p.variable.Published(raw); value.Kind {
	case core.KindInt:
		p.text = strconv.AppendInt(p.text, int64(value.Bits), 10)
	case core.KindUint:
		p.text = strconv.AppendUint(p.text, value.Bits, 10)
	default:
		size, format := math.Abs(value.Float()), byte('f')
		if math.IsNaN(size) || math.IsInf(size, 0) {
			return nil
		}
		if size != 0 && (size < 1e-6 || size >= 1e21) {
			format = 'e'
		}
		p.text = strconv.AppendFloat(p.text, value.Float(), format, -1, 64)
	}
	return p.text
}

func (d *decoding) refuse(bad *canframe.LineError) {
	if d.badLines++; d.badLines <= maxBadLinesShown {
		d.clearProgress()
		fmt.Fprintln(d.std.err, core.Problem{At: core.Origin{File: d.name, Line: bad.Line}, Cause: bad.Cause, Warning: true})
	}
}

func (d *decoding) showProgress() {
	if !d.progress || time.Since(d.lastShown) < progressEvery {
		return
	}
	d.lastShown, d.lineIsShown = time.Now(), true
	done := fmt.Sprintf("%.1f MB", float64(d.read)/(1<<20))
	if d.size > 0 {
		done = fmt.Sprintf("%d%%", min(100, 100*d.read/d.size))
	}
	fmt.Fprintf(d.std.err, "\r%s read, %d frames decoded\x1b[K", done, d.decoded)
}

func (d *decoding) clearProgress() {
	if d.lineIsShown {
		fmt.Fprint(d.std.err, "\r\x1b[K")
	}
	d.lineIsShown = false
}

func (d *decoding) summarise() {
	d.clearProgress()
	summary := fmt.Sprintf("%d frames decoded, %d with unknown ids, %d bad lines", d.decoded, d.unknown, d.badLines)
	for _, rare := range []struct {
		count int64
		what  string
	}{
		{d.special, "remote or error frames"},
		{d.short, "frames shorter than their message"},
		{d.notFinite, "values left out as NaN or infinite"},
	} {
		if rare.count > 0 {
			summary += fmt.Sprintf(", %d %s", rare.count, rare.what)
		}
	}
	if d.unknown > 0 {
		summary += "\nunknown ids: " + commonest(d.unknownIDs)
	}
	fmt.Fprintln(d.std.err, summary)
}

func commonest(counts map[canframe.ID]int64) string {
	ids := slices.SortedFunc(maps.Keys(counts), func(a, b canframe.ID) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	var list []string
	for _, id := range ids[:min(len(ids), maxUnknownShown)] {
		list = append(list, fmt.Sprintf("%s (%d)", id, counts[id]))
	}
	if others := len(ids) - len(list); len(ids) == maxUnknownIDs {
		list = append(list, fmt.Sprintf("and at least %d more", others))
	} else if others > 0 {
		list = append(list, fmt.Sprintf("and %d more", others))
	}
	return strings.Join(list, ", ")
}

// Package modbusscan finds the Modbus units on one line or host, and shows some of their registers.
//
// Modbus has no way to list its units, so the scan asks each possible unit in turn to read one entry. Any
// reply, even an exception, shows that the unit exists. The scan sends only the four reading functions.
// It prints a configuration with a device for each unit, and the registers as comments.
//
// On an RTU line the scan listens for two timeouts before it sends, in order to hear another master.
// A late reply counts for the unit that sent it, which then gets more time. An RTU reply that could belong
// to two requests is dropped, and the request is repeated. Some converters give the same exception for
// every absent unit, so the units that answer differently are listed beside the one that stands for all.
package modbusscan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
)

const (
	// dialTimeout bounds finding and connecting to a host.
	dialTimeout = 5 * time.Second
	// firstTries is how often the first unit is asked. Some devices ignore requests just after a connection is made.
	firstTries = 3
)

// A Job is one scan.
type Job struct {
	// Target is a serial port if there are Formats, and otherwise host:port.
	Target string
	// Formats are tried until a unit answers in one.
	Formats []Format
	// RTU chooses RTU frames for a host, and UDP chooses UDP in place of TCP.
	RTU, UDP bool
	// Units are asked in their order. If there are none, every possible unit is asked.
	Units []uint8
	// Spans are shown for each unit, with their neighbours. The first one's first entry is what finds a unit.
	Spans []modbuswire.Span
	// Types are the wide types as which registers are shown.
	Types   []core.Type
	Timeout time.Duration
	// Out gets the configuration, and Notes the progress.
	Out, Notes io.Writer
}

// A scan is a Job in progress.
type scan struct {
	*Job
	master *master
	// setFormat is nil unless the target is a serial port.
	setFormat func(Format) error
	found     []*unit
	// toAnyUnit is the reply that the target gives whatever unit is asked for, or nil if it does no such thing.
	toAnyUnit *firstReply
	// asked counts the units that have been asked in every format.
	asked int
}

// Run scans until every unit has been asked or ctx ends, and prints what it has found either way.
// It fails if it finds no unit.
func (j *Job) Run(ctx context.Context) error {
	s := &scan{Job: j, master: &master{matcher: newMatcher(j.RTU || j.serial()), timeout: j.Timeout}}
	if err := s.open(ctx); err != nil {
		return err
	}
	defer s.master.hangUp()
	return s.run(ctx)
}

func (j *Job) serial() bool { return len(j.Formats) > 0 }

func (s *scan) open(ctx context.Context) (err error) {
	if s.serial() {
		port, err := openSerialPort(s.Target)
		if err == nil {
			s.master.link, s.setFormat = port, port.setFormat
		}
		return err
	}
	dialer := net.Dialer{Timeout: dialTimeout}
	network := "tcp"
	if s.UDP {
		network = "udp"
	}
	conn, err := dialer.DialContext(ctx, network, s.Target)
	if errors.Is(err, syscall.ECONNREFUSED) {
		err = fmt.Errorf("%w; check the port, and note that %s", err, hintOneConnection)
	}
	if err != nil {
		return fmt.Errorf("cannot connect: %w", err)
	}
	s.master.link = conn
	if !s.UDP {
		address := conn.RemoteAddr().String() // a name could lead to another host the next time
		s.master.dial = func(ctx context.Context) (link, error) { return dialer.DialContext(ctx, network, address) }
	}
	return nil
}

func (s *scan) run(ctx context.Context) error {
	units := s.units()
	s.notef("scanning %s; units to ask: %d, of which each silent one takes %v",
		s.Target, len(units), s.Timeout*time.Duration(max(1, len(s.Formats))))
	err := s.sweep(ctx, units)
	incomplete := ""
	if err != nil {
		cause := err.Error()
		if ctx.Err() != nil {
			cause, err = "interrupted", nil
		}
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			cause = "--limit is reached"
		}
		incomplete = fmt.Sprintf("the scan is incomplete (%s): it stopped after %d of %d units",
			cause, s.asked, len(units))
	}
	if err == nil && incomplete != "" {
		s.notef("%s", incomplete)
	}
	if len(s.found) > 0 {
		return errors.Join(err, s.print(incomplete))
	}
	if err != nil {
		return err
	}
	return errors.New(strings.Join(append([]string{"no unit answered"}, s.hints()...), "\n  "))
}

func (s *scan) notef(format string, args ...any) { fmt.Fprintf(s.Notes, format+"\n", args...) }

// units returns the units to ask, the likeliest first.
func (s *scan) units() []uint8 {
	if len(s.Units) > 0 {
		return s.Units
	}
	units := []uint8{1}
	if !s.master.rtu {
		units = append(units, 255, 0) // in RTU the one is reserved, and the other is a broadcast
	}
	for id := 2; id <= modbuswire.MaxSerialUnit; id++ {
		units = append(units, uint8(id))
	}
	return units
}

func (s *scan) sweep(ctx context.Context, units []uint8) error {
	for _, id := range units {
		if err := s.search(ctx, id); err != nil {
			return err
		}
		if err := s.surveyNewUnits(ctx); err != nil {
			return err
		}
		if s.toAnyUnit != nil && s.toAnyUnit.code == 0 { // every unit would give the same data
			return nil
		}
		s.asked++
	}
	// The last units may still answer late, so listen for as long as replies come.
	for replies := -1; replies != s.master.replies && len(s.found) < len(units); {
		replies = s.master.replies
		if err := s.master.listen(ctx, s.master.replyTimeout(units[len(units)-1]), nil); err != nil {
			return err
		}
	}
	return s.surveyNewUnits(ctx)
}

// search asks a unit in each format. The units of a line share its format, so the first answer ends the search for it.
func (s *scan) search(ctx context.Context, id uint8) error {
	if !s.serial() || len(s.found) > 0 || len(s.Formats) == 1 && s.asked > 0 {
		return s.probe(ctx, id)
	}
	for _, format := range slices.Clone(s.Formats) {
		if err := s.setFormat(format); err != nil {
			if len(s.Formats) == 1 {
				return fmt.Errorf("cannot set %s to %s: %w", s.Target, format, err)
			}
			s.notef("leaving out %s: %v", format, err)
			s.Formats = slices.DeleteFunc(slices.Clone(s.Formats), func(f Format) bool { return f == format })
			continue
		}
		s.master.format = format
		s.master.forgetQueries()
		if err := s.probe(ctx, id); err != nil || len(s.master.heard) > 0 {
			return err
		}
	}
	return nil
}

// probe asks a unit for one entry. The master notes who answers.
func (s *scan) probe(ctx context.Context, id uint8) error {
	m, tries := s.master, 1
	if s.asked == 0 && len(s.found) == 0 {
		if m.rtu { // before sending anything, listen for another master
			if err := m.listen(ctx, 2*s.Timeout, nil); err != nil {
				return err
			}
		}
		if len(s.Formats) <= 1 {
			tries = firstTries
		}
	}
	span := s.Spans[0]
	span.Count = 1
	for try := 1; try <= tries; try++ {
		noise := m.noise + len(m.input)
		_, err := m.read(ctx, id, span)
		if !errors.Is(err, errSilent) {
			return fatal(err)
		}
		if m.noise+len(m.input) > noise { // the reply may have been damaged
			tries = max(tries, 2)
		}
	}
	return nil
}

// fatal returns the error of a read, unless that is only the unit's silence or refusal.
func fatal(err error) error {
	if _, refused := errors.AsType[modbuswire.Exception](err); refused || errors.Is(err, errSilent) {
		return nil
	}
	return err
}

// surveyNewUnits reads the registers of the units that have answered since the last call, in time or late.
func (s *scan) surveyNewUnits(ctx context.Context) error {
	for _, id := range slices.Sorted(maps.Keys(s.master.heard)) {
		u := &unit{id: id, firstReply: s.master.heard[id]}
		if s.likeAnyUnit(u) || slices.ContainsFunc(s.found, func(other *unit) bool { return other.id == id }) {
			continue
		}
		s.found = append(s.found, u)
		if s.serial() {
			s.notef("unit %d answers at %s", id, s.master.format)
		} else {
			s.notef("unit %d answers", id)
		}
		if err := s.survey(ctx, u); err != nil {
			return err
		}
		if len(s.found) == 1 && len(s.Units) == 0 {
			if err := s.detectAnyUnit(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// detectAnyUnit asks some unlikely units. Many devices on TCP ignore the unit's number,
// and some converters give an ordinary exception for a unit that is absent.
func (s *scan) detectAnyUnit(ctx context.Context) error {
	var reply firstReply
	for _, id := range []uint8{173, 211, 239} {
		err := s.probe(ctx, id)
		heard, answers := s.master.heard[id]
		if err != nil || !answers {
			return err
		}
		reply = heard
	}
	s.toAnyUnit = &reply
	s.notef("the target answers whatever unit is asked for, so further units are listed only if they answer otherwise")
	return nil
}

// likeAnyUnit reports whether a unit has answered only as every unit does.
func (s *scan) likeAnyUnit(u *unit) bool { return s.toAnyUnit != nil && s.toAnyUnit.code == u.code }

const hintOneConnection = "a device that takes only one connection may have given it to a running gateway"

// hints returns the likely causes of a scan that found nothing.
func (s *scan) hints() (hints []string) {
	m := s.master
	add := func(applies bool, format string, args ...any) {
		if applies {
			hints = append(hints, fmt.Sprintf(format, args...))
		}
	}
	add(m.absences > 0, "A converter answered that the units are absent; check its serial settings and wiring.")
	add(m.echoes, "The requests came back as an echo.")
	add(m.noise > 0, "%d bytes came that were no Modbus frame.", m.noise)
	add(m.strays > 0, "%d replies came that fitted no request, by their unit, function or length.", m.strays)
	add(m.hangUps > 0, "The host closed the connection; %s.", hintOneConnection)
	if m.absences > 0 {
		return hints
	}
	add(s.serial() && len(s.Formats) == 1, "To try the usual baud rates and parities, add --search.")
	add(s.serial(), "Check the wiring, and try swapping A and B.")
	add(!m.rtu, "If the host is a converter that passes bytes on unchanged, add --framing rtu.")
	add(s.RTU && !s.serial(), "If the host speaks Modbus TCP, leave out --framing rtu.")
	add(true, "Some devices need a longer --timeout, or answer only at an address that they have, as --input 100.")
	return hints
}

// Package decode turns a candump log into JSON lines, in constant memory.
//
// One goroutine parses the log into batches of frames, and the caller's decodes
// and prints them. Neither allocates for a frame.
package decode

import (
	"context"
	"errors"
	"io"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A Job is one log to decode.
type Job struct {
	Messages []cansignal.Message
	Log      io.Reader
	Name     string // of the log, for messages
	// Out takes the JSON lines. Notes takes warnings, the closing counts and, if it is a terminal, progress.
	Out, Notes io.Writer
}

var errInterrupted = errors.New("interrupted before the end of the log")

// Run decodes the whole log. One that cannot be read, or has only bad lines, is a *core.FileError.
func (job Job) Run(ctx context.Context) error {
	printer, err := newPrinter(job.Messages, job.Out)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	notes, source := newNotes(job), startSource(ctx, job.Log)
	defer notes.summarise(&printer.counts)
	for {
		var b *batch
		select {
		case b = <-source.full:
		case <-ctx.Done():
			return errInterrupted
		}
		if err := printer.print(b.records); err != nil {
			return err
		}
		notes.take(b, printer.decoded)
		switch {
		case b.err == nil:
			source.empty <- b
		case ctx.Err() != nil:
			return errInterrupted
		case !errors.Is(b.err, io.EOF):
			return job.refuse("cannot be read: " + userfile.Cause(b.err).Error())
		case notes.badLines > 0 && printer.decoded+printer.unknown+printer.special == 0:
			return job.refuse("no line is a frame as candump -L writes it")
		default:
			return nil
		}
	}
}

func (job Job) refuse(cause string) error {
	return &core.FileError{Problems: core.Problems{{At: core.Origin{File: job.Name}, Cause: cause}}}
}

// A batch is the lines of one read from the log, which bounds its size.
type batch struct {
	records []canframe.Record
	bad     []canframe.LineError
	read    int64 // bytes of the log so far
	err     error // why this batch is the last
}

// A source parses a log into batches, which it gets back to fill again.
type source struct {
	log         io.Reader
	read        int64
	filling     *batch
	full, empty chan *batch
	stopped     <-chan struct{}
}

func startSource(ctx context.Context, log io.Reader) *source {
	const batches = 4
	s := &source{log: log, filling: &batch{}, full: make(chan *batch, batches), empty: make(chan *batch, batches), stopped: ctx.Done()}
	for range batches - 1 {
		s.empty <- &batch{}
	}
	go s.parse()
	return s
}

func (s *source) parse() {
	for lines := canframe.NewLogReader(s); ; {
		record, err := lines.Next()
		if err == nil {
			s.filling.records = append(s.filling.records, *record)
		} else if bad, ok := errors.AsType[*canframe.LineError](err); ok {
			s.filling.bad = append(s.filling.bad, *bad)
		} else {
			s.filling.read, s.filling.err = s.read, err
			s.full <- s.filling
			return
		}
	}
}

// Read feeds the parser. It may wait for a live bus, so the lines so far are passed on first.
func (s *source) Read(into []byte) (int, error) {
	select {
	case next := <-s.empty:
		*next = batch{records: next.records[:0], bad: next.bad[:0]}
		s.filling.read = s.read
		s.full <- s.filling
		s.filling = next
	case <-s.stopped:
		return 0, context.Canceled
	}
	n, err := s.log.Read(into)
	s.read += int64(n)
	return n, err
}

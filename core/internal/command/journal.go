package command

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/warning"
)

const (
	// maxDiskWait is how long anything waits for a write to the journal. A command can
	// sit out one such wait in the queue before its own, and so is delayed by twice this at most.
	maxDiskWait = 250 * time.Millisecond
	// maxLoadWait is how long the first commands wait for the journal to be read.
	maxLoadWait = 2 * time.Second
	// checkInterval is how often the file is looked for, and a failed disk is tried again.
	checkInterval = time.Second
	// maxUnwritten is the most bytes that queue up for a slow disk. Beyond it the file is rewritten instead.
	maxUnwritten = 4 << 20
)

// A disk holds the journal's lines. Any of its methods may block for ever.
type disk interface {
	// read passes each stored record to use, oldest first. The line is valid only during the call.
	read(use func(r *record, line []byte)) error
	// appendable reports whether everything written so far is still stored, with room for more.
	appendable() bool
	// append stores more lines. If it or replace fails, the disk is not appendable until replace succeeds.
	append(lines []byte) error
	// replace stores lines in place of all earlier ones.
	replace(lines [][]byte) error
	close()
}

// A journal keeps the records of commands in memory, and copies them to disk.
//
// Only the journal's own goroutine touches the disk. When the disk fails or is slow,
// the journal is failing: it raises a warning, and nothing waits for it until it has
// caught up. Its memory stays complete meanwhile, so the file can always be made again.
type journal struct {
	disk     disk
	warnings *warning.Set
	log      zerolog.Logger

	wake, stopping, stopped chan struct{}

	mutex   sync.Mutex
	records *recordSet
	// inherited holds the tickets that were added before start. Their results are known, or still to come.
	inherited map[uint64]bool
	started   bool
	unwritten []byte        // the lines that the goroutine has yet to take
	written   chan struct{} // closed when it has dealt with those
	awaited   chan struct{} // what written was when the last record was added; nil after a flush
	rewrite   bool          // the file lacks more than unwritten
	failing   bool
}

func newJournal(d disk, warnings *warning.Set, log zerolog.Logger) *journal {
	return &journal{
		disk: d, warnings: warnings, log: log,
		wake: make(chan struct{}, 1), stopping: make(chan struct{}), stopped: make(chan struct{}),
		records: newRecordSet(), inherited: map[uint64]bool{}, written: make(chan struct{}),
	}
}

// start starts the journal's goroutine, and waits a bounded time for it to read the file.
func (j *journal) start(ctx context.Context) {
	j.mutex.Lock()
	j.started = true
	j.mutex.Unlock()
	tried := make(chan struct{})
	go j.run(sync.OnceFunc(func() { close(tried) }))
	select {
	case <-tried:
	case <-ctx.Done():
	case <-time.After(maxLoadWait):
		j.report(tooSlow(maxLoadWait))
	}
}

// stop waits a bounded time for the last records to be written.
func (j *journal) stop() {
	close(j.stopping)
	select {
	case <-j.stopped:
	case <-time.After(maxDiskWait):
		j.log.Error().Msg("stopping with the command journal incomplete: its disk does not answer")
	}
}

// add takes a record. It reaches the disk after the next flush.
func (j *journal) add(r *record) {
	e := r.entry()
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.records.add(r, e)
	if !j.started {
		j.inherited[r.Ticket] = true
	}
	if len(j.unwritten) > maxUnwritten {
		j.unwritten, j.rewrite = nil, true
	}
	j.unwritten = append(j.unwritten, e.line...)
	j.awaited = j.written
}

// recall returns the result of the command with the key, or nil if that is not remembered.
func (j *journal) recall(key string) json.RawMessage {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	return j.records.withID.recall(key)
}

// flush waits until the added records are in the file, and reports whether they are.
// It waits for maxDiskWait at most, and not at all while the journal is failing.
func (j *journal) flush() bool {
	j.mutex.Lock()
	written, failing := j.awaited, j.failing
	j.awaited = nil
	j.mutex.Unlock()
	if failing || written == nil {
		return !failing
	}
	signal(j.wake)
	select {
	case <-written:
	case <-time.After(maxDiskWait):
		j.report(tooSlow(maxDiskWait))
		return false
	}
	j.mutex.Lock()
	defer j.mutex.Unlock()
	return !j.failing
}

// run is the journal's goroutine. It calls tried after each attempt to read the file.
func (j *journal) run(tried func()) {
	defer close(j.stopped)
	defer j.disk.close()
	check := time.NewTimer(aligned.Delay(checkInterval))
	defer check.Stop()
	loaded := false
	for last := false; ; {
		if !loaded { // writing to a file that has not been read would lose its ids
			err := j.load()
			if err != nil {
				j.report(err)
			}
			loaded = err == nil
			tried()
		}
		if loaded {
			j.write()
		}
		if last {
			return
		}
		select {
		case <-j.wake:
		case <-check.C:
			check.Reset(aligned.Delay(checkInterval))
		case <-j.stopping:
			last = true
		}
	}
}

// load reads the file, and ends the commands in it that will never get a result.
func (j *journal) load() error {
	stored, now := newRecordSet(), stampAt(time.Now(), core.Now())
	err := j.disk.read(func(r *record, line []byte) {
		if r.KernelBoot != "" {
			stored.add(r, entry{key: r.Key, line: slices.Concat(line, []byte("\n"))})
			return
		}
		// Version 1 has only the wall clock. From here on, setting that clock must not change the record's age.
		r.stamp = stampAt(r.Time, now.Uptime.Add(-min(r.age(now), idLifetime)))
		stored.add(r, r.entry())
	})
	if err != nil {
		return err
	}
	j.mutex.Lock()
	defer j.mutex.Unlock()
	for _, ticket := range slices.Sorted(maps.Keys(stored.open)) {
		if !j.inherited[ticket] {
			stored.addEnded(j.endUnfinished(stored.open[ticket]))
		}
	}
	clear(stored.open)
	stored.addAll(j.records)
	j.records, j.rewrite = stored, true
	return nil
}

// endUnfinished logs a command that an earlier run recorded without a result, and gives it one.
func (j *journal) endUnfinished(e entry) entry {
	var r record
	_ = json.Unmarshal(e.line, &r) // it has just been decoded once
	r.describe(j.log.Warn()).Time("sent", r.Time).
		Str("reason", "the gateway stopped before it had the result; the command may have reached the device").
		Stringer("status", core.Timeout).Msg("command")
	r.Result = unknownResult(r.ID)
	return r.entry()
}

// write brings the file up to date, and reports how that went.
func (j *journal) write() {
	began := time.Now()
	watchdog := time.AfterFunc(maxDiskWait, func() { j.report(tooSlow(maxDiskWait)) })
	appendable := j.disk.appendable()

	j.mutex.Lock()
	unwritten, written, rewrite := j.unwritten, j.written, j.rewrite || !appendable
	j.unwritten, j.written, j.rewrite = nil, make(chan struct{}), false
	var all [][]byte
	if rewrite {
		all = j.records.lines()
	}
	j.mutex.Unlock()

	var err error
	switch {
	case len(all) > 0: // a gateway that has never had a command makes no file
		err = j.disk.replace(all)
	case len(unwritten) > 0:
		err = j.disk.append(unwritten)
	}
	watchdog.Stop()
	if err == nil && time.Since(began) >= maxDiskWait {
		err = tooSlow(maxDiskWait)
	}
	j.report(err)
	close(written)
}

// report sets whether the journal is failing, and the warning with it.
func (j *journal) report(err error) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.failing = err != nil
	text := ""
	if j.failing {
		text = "the command journal is failing, so commands are recorded only in the log, " +
			"and an id could run again after a restart: " + err.Error()
	}
	j.warnings.Warn("command journal", text)
}

func tooSlow(limit time.Duration) error {
	return fmt.Errorf("its disk has not answered within %v", limit)
}

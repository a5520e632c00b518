package delivery

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/spool"
)

// syncEvery is how much of an outage's samples a loss of power can cost.
const syncEvery = 2 * time.Second

// A store is a *spool.Spool, or in tests one on a disk that fails or hangs.
type store interface {
	Append(first, queued int64, samples []sample.Sample) error
	Read(from int64, most int) (int64, []sample.Sample, error)
	Discard(before int64) error
	Restart(first int64) bool
	Bookmark() error
	SaveHandover(spool.Handover) error
	TakeHandover() spool.Handover
	Sync() func() error
	Probe() error
	Queued() int64
	Free() int64
	Stats() spool.Stats
}

type opener func(dir string, maxSize int64) (store, error)

func openSpool(dir string, maxSize int64) (store, error) { return spool.Open(dir, maxSize) }

// A spooler makes all the calls to one queue's disk, so that only it can hang there.
type spooler struct {
	queue *queue
	dir   string
	open  opener
	store store // nil until it opens
	converter

	requests   chan request
	stop, done chan struct{}

	failed   bool       // the last write failed, so the next one waits for maintain
	synced   chan error // of the sync that is running, or nil
	lastSync core.Instant
	reported spool.Stats // as reportStats last found them
}

// A page is spooled samples, which are valid until the next fetch.
type page struct {
	span
	samples []sample.Sample
}

type request struct {
	span
	answer chan page
}

func newSpooler(q *queue, boot string, dir string, open opener) *spooler {
	return &spooler{
		queue: q, dir: dir, open: open, converter: converter{boot: boot},
		requests: make(chan request), stop: make(chan struct{}), done: make(chan struct{}),
	}
}

// fetch is how the sender reads. After an empty page, the sender asks the queue again what to do.
func (s *spooler) fetch(ctx context.Context, want span) page {
	r, requests := request{want, make(chan page, 1)}, s.requests
	check := time.NewTicker(holdingTick)
	defer check.Stop()
	for {
		select {
		case requests <- r:
			requests = nil
		case p := <-r.answer:
			return p
		case <-check.C:
			if s.queue.diskHung() {
				return page{}
			}
		case <-ctx.Done():
			return page{}
		}
	}
}

func (s *spooler) run() {
	defer close(s.done)
	tick := time.NewTimer(aligned.Delay(time.Second))
	defer tick.Stop()
	for s.work(s.maintain); ; {
		select {
		case <-s.queue.spoolable:
			if !s.failed {
				s.work(s.spoolSome)
			}
		case r := <-s.requests:
			s.work(func() { r.answer <- s.read(r.span) })
		case err := <-s.synced:
			s.synced = nil
			s.recordFailure(err)
		case <-tick.C:
			s.work(s.maintain)
			tick.Reset(aligned.Delay(time.Second))
		case <-s.stop:
			s.finish()
			return
		}
	}
}

// work marks the disk as busy during a job, so that the reader can tell when it hangs.
func (s *spooler) work(job func()) {
	s.queue.withDisk(func(d *disk) { d.busy = true })
	job()
	s.queue.withDisk(func(d *disk) { d.busy, d.busyFor = false, 0 })
}

// reportStats tells the queue what the spool holds, which now goes at least up to end.
func (s *spooler) reportStats(end int64) {
	stats := s.store.Stats()
	if stats.Deletions > s.reported.Deletions {
		s.recoverFromDeletion(stats.First)
		stats = s.store.Stats()
	}
	s.reported = stats
	s.queue.withDisk(func(d *disk) {
		if stats.Evicted > d.stats.Evicted {
			d.full = true
			d.errors++
		}
		d.stats, d.span = stats, span{stats.First, max(d.end, end)}
	})
}

// recoverFromDeletion has the samples that are still in memory spooled again. Without that
// they would be lost one by one as memory is reused, long after the deletion was reported.
func (s *spooler) recoverFromDeletion(deletedBefore int64) {
	lost, inMemoryFrom := s.queue.spoolDeleted(deletedBefore)
	if s.store.Restart(inMemoryFrom) {
		s.queue.withDisk(func(d *disk) { d.span = span{inMemoryFrom, inMemoryFrom} })
	}
	s.queue.log.Warn().Str("folder", s.dir).Int64("samples", lost).
		Msg("the spool's files were deleted; it starts again with an empty folder")
}

// recordFailure records a failure of the disk.
func (s *spooler) recordFailure(err error) {
	if err != nil {
		s.failed = true
		s.queue.withDisk(func(d *disk) {
			d.failure, d.opening = err.Error(), false
			d.errors++
		})
	}
}

// spoolSome writes some of what is due, and leaves the rest for another turn so that reads get theirs.
func (s *spooler) spoolSome() {
	if s.spoolOnce() {
		s.queue.spoolable.raise()
	}
}

// spoolOnce makes one write, and reports whether there may be more to do.
func (s *spooler) spoolOnce() (more bool) {
	next, queued := s.queue.nextSpool(&s.entries)
	if next.len() == 0 {
		return false
	}
	err := s.store.Discard(s.queue.finished())
	if err == nil && s.store.Stats().Deletions > s.reported.Deletions {
		s.reportStats(math.MinInt64)
		return true // older samples may have to be written first
	}
	if err == nil {
		err = s.store.Append(next.first, queued.UnixNano(), s.convert())
	}
	s.recordFailure(err)
	if err != nil {
		s.reportStats(math.MinInt64)
		return false
	}
	s.failed = false
	s.reportStats(next.end)
	return true
}

func (s *spooler) read(want span) page {
	first, samples, err := s.store.Read(want.first, int(want.len()))
	s.reportStats(math.MinInt64)
	s.recordFailure(err)
	if err != nil {
		time.Sleep(holdingTick) // before the sender asks again
		return page{}
	}
	if len(samples) == 0 {
		first = math.MaxInt64
	}
	s.queue.missing(span{want.first, first})
	return page{span{first, first + int64(len(samples))}, samples}
}

// maintain opens the spool, frees what is delivered, tries a failed disk again and starts a sync.
func (s *spooler) maintain() {
	if s.store == nil && !s.openStore() {
		return
	}
	err := s.store.Discard(s.queue.finished())
	_ = s.store.Bookmark() // without it a restart repeats more, which is no reason to stop spooling
	if s.failed {
		s.failed = false
		s.recordFailure(cmp.Or(err, s.store.Probe()))
		s.spoolSome() // even on a full disk, where older samples can make room
	} else {
		s.recordFailure(err)
	}
	s.reportStats(math.MinInt64)
	free, oldest := s.store.Free(), s.store.Queued()
	s.queue.withDisk(func(d *disk) {
		d.free, d.oldest = free, oldest
		d.full = d.full && free < max(d.stats.Bytes/4, 256<<10) && d.stats.Bytes > 0
		if !s.failed {
			d.failure = ""
		}
	})
	// The next turn comes in a second, which would be too late.
	if now := core.Now(); s.synced == nil && now.Sub(s.lastSync)+time.Second > syncEvery+holdingTick {
		s.lastSync = now
		s.startSync()
	}
}

func (s *spooler) openStore() bool {
	opened, err := s.open(s.dir, int64(s.queue.settings.Spool.MaxSize))
	s.recordFailure(err)
	if err != nil {
		return false
	}
	s.store = opened
	s.queue.opened(opened.Stats().First, opened.TakeHandover())
	s.recordFailure(opened.Probe())
	return true
}

// startSync flushes on a goroutine of its own, because flash can take seconds over it.
func (s *spooler) startSync() {
	if flush := s.store.Sync(); flush != nil {
		synced := make(chan error, 1)
		s.synced = synced
		go func() { synced <- flush() }()
	}
}

// finish spools all that is left, and waits for the disk to have it.
func (s *spooler) finish() {
	if s.store == nil && !s.openStore() {
		return
	}
	for s.spoolOnce() {
	}
	s.recordFailure(cmp.Or(s.store.Discard(s.queue.finished()), s.store.Bookmark()))
	s.recordFailure(s.store.SaveHandover(s.queue.handover()))
	s.reportStats(math.MinInt64)
	if flush := s.store.Sync(); flush != nil {
		s.recordFailure(flush())
	}
	if s.synced != nil {
		s.recordFailure(<-s.synced)
	}
}

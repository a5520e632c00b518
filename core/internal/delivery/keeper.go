package delivery

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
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
	Bookmark() error
	Sync() func() error
	Probe() error
	Queued() int64
	Free() int64
	Stats() spool.Stats
}

type opener func(dir string, maxSize int64) (store, error)

func openSpool(dir string, maxSize int64) (store, error) { return spool.Open(dir, maxSize) }

// A keeper makes all the calls to one lane's disk, so that only it can hang there.
type keeper struct {
	lane  *lane
	dir   string
	open  opener
	store store // nil until it opens
	converter

	requests   chan request
	stop, done chan struct{}

	failed   bool       // the last write did, so the next waits for the chores
	synced   chan error // of the sync that is running, or nil
	lastSync core.Instant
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

func newKeeper(l *lane, source Source, dir string, open opener) *keeper {
	return &keeper{
		lane: l, dir: dir, open: open, converter: converter{source: source},
		requests: make(chan request), stop: make(chan struct{}), done: make(chan struct{}),
	}
}

// fetch is how the sender reads. The page is empty if it has to think again.
func (k *keeper) fetch(ctx context.Context, want span) page {
	r, requests := request{want, make(chan page, 1)}, k.requests
	check := time.NewTicker(holdingTick)
	defer check.Stop()
	for {
		select {
		case requests <- r:
			requests = nil
		case p := <-r.answer:
			return p
		case <-check.C:
			if k.lane.diskHung() {
				return page{}
			}
		case <-ctx.Done():
			return page{}
		}
	}
}

func (k *keeper) run() {
	defer close(k.done)
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for k.work(k.chores); ; {
		select {
		case <-k.lane.spillable:
			if !k.failed {
				k.work(k.spill)
			}
		case r := <-k.requests:
			k.work(func() { r.answer <- k.read(r.span) })
		case err := <-k.synced:
			k.synced = nil
			k.note(err)
		case <-tick.C:
			k.work(k.chores)
		case <-k.stop:
			k.finish()
			return
		}
	}
}

// work does a job under the pump's watch, and then shows the spool's state.
func (k *keeper) work(job func()) {
	k.lane.withDisk(func(d *disk) { d.busy = true })
	job()
	k.lane.withDisk(func(d *disk) { d.busy, d.busyFor = false, 0 })
}

// show tells the lane what the spool holds, which now goes at least up to end.
func (k *keeper) show(end int64) {
	stats := k.store.Stats()
	k.lane.withDisk(func(d *disk) {
		if stats.Squeezed > d.stats.Squeezed {
			d.squeezed = true
			d.errors++
		}
		d.stats, d.span = stats, span{stats.First, max(d.end, end)}
	})
}

// note records a failure of the disk.
func (k *keeper) note(err error) {
	if err != nil {
		k.failed = true
		k.lane.withDisk(func(d *disk) {
			d.failure, d.opening = err.Error(), false
			d.errors++
		})
	}
}

// spill writes some of what is due, and leaves the rest for another turn so that reads get theirs.
func (k *keeper) spill() {
	if k.spillOnce() {
		k.lane.spillable.raise()
	}
}

func (k *keeper) spillOnce() (wrote bool) {
	next, queued := k.lane.nextSpill(&k.entries)
	if next.len() == 0 {
		return false
	}
	err := k.store.Discard(k.lane.finished())
	if err == nil {
		err = k.store.Append(next.first, queued.UnixNano(), k.convert())
	}
	if k.note(err); err != nil {
		k.show(math.MinInt64)
		return false
	}
	k.failed = false
	k.show(next.end)
	return true
}

func (k *keeper) read(want span) page {
	first, samples, err := k.store.Read(want.first, int(want.len()))
	k.show(math.MinInt64)
	if k.note(err); err != nil {
		time.Sleep(holdingTick) // before the sender asks again
		return page{}
	}
	if len(samples) == 0 {
		first = math.MaxInt64
	}
	k.lane.missing(span{want.first, first})
	return page{span{first, first + int64(len(samples))}, samples}
}

// chores opens the spool, frees what is delivered, tries a failed disk again and starts a sync.
func (k *keeper) chores() {
	if k.store == nil && !k.openStore() {
		return
	}
	err := k.store.Discard(k.lane.finished())
	_ = k.store.Bookmark() // without it a restart repeats more, which is no reason to stop spooling
	if k.failed {
		k.failed = false
		k.note(cmp.Or(err, k.store.Probe()))
		k.spill() // even on a full disk, where older samples can make room
	} else {
		k.note(err)
	}
	k.show(math.MinInt64)
	free, oldest := k.store.Free(), k.store.Queued()
	k.lane.withDisk(func(d *disk) {
		d.free, d.oldest = free, oldest
		d.squeezed = d.squeezed && free < max(d.stats.Bytes/4, 256<<10) && d.stats.Bytes > 0
		if !k.failed {
			d.failure = ""
		}
	})
	if now := core.Now(); k.synced == nil && now.Sub(k.lastSync) >= syncEvery-holdingTick {
		k.lastSync = now
		k.startSync()
	}
}

func (k *keeper) openStore() bool {
	opened, err := k.open(k.dir, int64(k.lane.settings.Spool.MaxSize))
	if k.note(err); err != nil {
		return false
	}
	k.store = opened
	stats := opened.Stats()
	k.lane.opened(stats.First)
	k.note(opened.Probe())
	if stats.Foreign > 0 {
		k.lane.log.Warn().Int("files", stats.Foreign).Str("folder", k.dir).Msg("the spool has files in another version's format, which are left alone")
	}
	return true
}

// startSync flushes on a goroutine of its own, because flash can take seconds over it.
func (k *keeper) startSync() {
	if flush := k.store.Sync(); flush != nil {
		synced := make(chan error, 1)
		k.synced = synced
		go func() { synced <- flush() }()
	}
}

// finish spools all that is left, and waits for the disk to have it.
func (k *keeper) finish() {
	if k.store == nil && !k.openStore() {
		return
	}
	for k.spillOnce() {
	}
	k.note(cmp.Or(k.store.Discard(k.lane.finished()), k.store.Bookmark()))
	k.show(math.MinInt64)
	if flush := k.store.Sync(); flush != nil {
		k.note(flush())
	}
	if k.synced != nil {
		k.note(<-k.synced)
	}
}

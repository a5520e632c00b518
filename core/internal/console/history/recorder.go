// Package history remembers the recent values of variables, and when each alarm became active.
//
// A [Recorder] follows the buses' sample rings without holding them back. It has a fixed amount
// of memory, which it divides equally among the variables that it records. If not all fit, it records
// those that the settings name, then those that clients have asked for, and then the first of the others.
//
// Times are kept on the monotonic clock and converted when they are read, so a history stays
// in order when the wall clock is set.
package history

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/selection"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

const (
	defaultMemory = 256 << 10
	// Each recorded variable has minSeriesSize to maxSeriesSize bytes for its points.
	minSeriesSize, maxSeriesSize = 1 << 10, 16 << 10
	// spareSeries is how many places trend_variables must leave for the variables that clients ask for.
	spareSeries = 8

	// The rings are read several times in an interval, since a busy bus soon overwrites its ring.
	readPeriod       = 250 * time.Millisecond
	readsPerInterval = 4

	// At most logBurst changes of alarms are logged in a logPeriod.
	logBurst, logPeriod = 100, 10 * time.Second
)

// A moment is one instant on both clocks.
type moment struct {
	instant core.Instant
	wall    time.Time
}

func present() moment { return moment{core.Now(), time.Now()} }

func (m moment) wallAt(instant core.Instant) time.Time { return m.wall.Add(instant.Sub(m.instant)) }

// A Recorder records one View. It is safe for concurrent use.
type Recorder struct {
	view *view.View
	log  zerolog.Logger
	// logLimit keeps a chattering alarm from flooding the log.
	logLimit zerolog.Sampler
	memory   int
	pinned   []string

	mutex sync.Mutex
	// plant is nil once Run has returned.
	plant  *view.Plant
	feeds  map[*shm.Bus]*feed
	series []*series
	alarms []*alarm
	// maxSeries is how many series fit in memory, and seriesSize is the bytes of each.
	maxSeries, seriesSize int
	lastRead              core.Instant
	unlogged              int // changes of alarms that logLimit has kept out of the log
	entry                 shm.Entry
	scratch               shm.Scratch
}

// A feed is one bus's ring with those who want its samples, by the variable's index on the bus.
type feed struct {
	tail   *shm.Tail
	series map[int]*series
	alarms map[int]*alarm
}

// New returns a Recorder, which must be Run.
func New(gateway *view.View, settings *core.Console, log zerolog.Logger) *Recorder {
	r := &Recorder{
		view: gateway, log: log, logLimit: &zerolog.BurstSampler{Burst: logBurst, Period: logPeriod},
		memory: defaultMemory, pinned: settings.TrendVariables, lastRead: core.Now(),
	}
	if settings.TrendMemory != nil {
		r.memory = int(*settings.TrendMemory)
	}
	r.moveTo(gateway.Acquire(), present())
	return r
}

// Run records until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	ticker := time.NewTicker(readPeriod)
	defer ticker.Stop()
	for reads := 1; ; reads++ {
		select {
		case <-ticker.C:
			r.mutex.Lock()
			r.read(present())
			if reads%readsPerInterval == 0 {
				r.endInterval(present())
			}
			if reads%int(logPeriod/readPeriod) == 0 {
				r.logUnlogged()
			}
			r.mutex.Unlock()
		case <-ctx.Done():
			r.mutex.Lock()
			defer r.mutex.Unlock()
			r.plant.Release()
			r.plant, r.feeds, r.series, r.alarms = nil, nil, nil, nil
			return
		}
	}
}

// read takes the samples that have come since the last call, and follows a reload.
func (r *Recorder) read(now moment) {
	replaced := r.plant.Replaced() // asked first, so that a replaced bus's last samples are read below
	for _, f := range r.feeds {
		r.readFeed(f, now)
	}
	r.lastRead = now.instant
	if replaced {
		previous := r.plant
		r.moveTo(r.view.Acquire(), now)
		previous.Release()
	}
}

func (r *Recorder) readFeed(f *feed, now moment) {
	const mostInARead = 1 << 17 // a flooded bus must not keep the lock for ever
	var e shm.Entry
	for range mostInARead {
		record, overrun := f.tail.Next()
		if overrun {
			for _, a := range f.alarms {
				r.updateAlarm(a, r.latest(a.variable), now)
			}
		}
		if record == nil {
			return
		}
		id := shm.IDOf(record)
		s, a := f.series[id], f.alarms[id]
		if s == nil && a == nil {
			continue
		}
		e.Decode(record)
		if s != nil {
			s.takeSample(&e, r.instantOf(&e, now))
		}
		if a != nil {
			r.updateAlarm(a, &e, now)
		}
	}
}

// instantOf returns when a new sample was acquired. A sample that is not good has the time of
// the last value, and a device's own clock can say anything, so neither time is believed.
func (r *Recorder) instantOf(e *shm.Entry, now moment) core.Instant {
	acquired := now.instant.Add(time.Duration(e.Time - now.wall.UnixNano()))
	if e.Quality != core.Good || acquired < r.lastRead.Add(-readPeriod) || acquired > now.instant.Add(readPeriod) {
		return now.instant
	}
	return acquired
}

// endInterval adds each number's extremes. A variable without samples is read from the table,
// which also has the readings that a deadband or a full ring has kept from being published.
func (r *Recorder) endInterval(now moment) {
	for _, s := range r.series {
		if !s.endInterval() {
			s.takeState(r.latest(s.variable), now.instant)
		}
	}
}

// latest returns a variable's entry in the table, which is valid until the next call.
func (r *Recorder) latest(v *core.Variable) *shm.Entry {
	r.plant.BusOf(v.Device).Variables.Get(shm.VariableIndex(v), &r.entry, &r.scratch)
	return &r.entry
}

// moveTo takes over an acquired Plant.
func (r *Recorder) moveTo(plant *view.Plant, now moment) {
	r.plant = plant
	r.chooseSeries(now)
	r.chooseAlarms()
	r.connectFeeds()
	for _, a := range r.alarms {
		r.updateAlarm(a, r.latest(a.variable), now)
	}
}

// chooseSeries decides which of the Plant's variables are recorded.
// A variable keeps its history across a reload if its raw values still mean the same.
func (r *Recorder) chooseSeries(now moment) {
	earlier := map[string]*series{}
	for _, s := range r.series {
		earlier[s.variable.Path] = s
	}
	r.series, r.maxSeries = nil, r.memory/minSeriesSize
	chosen := map[*core.Variable]bool{}
	choose := func(most int, pinned bool, wanted func(path string) bool) {
		for _, v := range r.plant.Config.Variables {
			if len(r.series) >= most || !recordable(v) || chosen[v] || !wanted(v.Path) {
				continue
			}
			s := earlier[v.Path]
			if s == nil || s.variable.Type != v.Type || s.variable.Scale != v.Scale || s.variable.Offset != v.Offset {
				s = new(series)
			}
			s.variable, s.pinned, chosen[v] = v, pinned, true
			r.series = append(r.series, s)
		}
	}
	if len(r.pinned) > 0 {
		choose(r.maxSeries-min(spareSeries, r.maxSeries/2), true, selection.Selection{Include: r.pinned}.Has)
	}
	choose(r.maxSeries, false, func(path string) bool { return earlier[path] != nil && earlier[path].viewed != 0 })
	choose(r.maxSeries, false, func(string) bool { return true })

	r.seriesSize = min(r.memory/max(1, len(r.series)), maxSeriesSize)
	for _, s := range r.series {
		s.points.setLimit(r.seriesSize)
		if s.points.empty() {
			s.takeState(r.latest(s.variable), now.instant)
		}
	}
}

// connectFeeds follows the rings of the buses that have a series or an alarm, and no others.
func (r *Recorder) connectFeeds() {
	earlier := r.feeds
	r.feeds = map[*shm.Bus]*feed{}
	feedOf := func(v *core.Variable) *feed {
		bus := r.plant.BusOf(v.Device)
		if r.feeds[bus] == nil {
			r.feeds[bus] = &feed{tail: bus.Samples.Tail(), series: map[int]*series{}, alarms: map[int]*alarm{}}
			if earlier[bus] != nil {
				r.feeds[bus].tail = earlier[bus].tail
			}
		}
		return r.feeds[bus]
	}
	for _, s := range r.series {
		feedOf(s.variable).series[shm.VariableIndex(s.variable)] = s
		if earlier[r.plant.BusOf(s.variable.Device)] == nil {
			s.seq = 0 // the samples before the new tail were not missed for lack of time
		}
	}
	for _, a := range r.alarms {
		feedOf(a.variable).alarms[shm.VariableIndex(a.variable)] = a
	}
}

// A Query asks for the last Span of some variables.
type Query struct {
	Paths []string
	Span  time.Duration
	// Record has a variable that is not recorded take the place of the one that was asked for longest ago.
	Record bool
}

// Trends answers a query. It fails if a path names no variable.
func (r *Recorder) Trends(q Query) (api.History, error) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	now := present()
	answer := api.History{Now: now.wall.UnixMilli(), Trends: []api.Trend{}}
	if r.plant == nil {
		return answer, nil
	}
	r.read(now)
	all := r.plant.Config.Variables
	for _, path := range q.Paths {
		i := slices.IndexFunc(all, func(v *core.Variable) bool { return v.Path == path })
		if i < 0 {
			return answer, fmt.Errorf("there is no variable %.512q", path)
		}
		trend := api.Trend{Name: path, Type: all[i].Type.String(), Unit: all[i].Unit, Points: []api.Point{}}
		if s := r.seriesOf(all[i], q.Record, now); s != nil {
			trend.Recorded, trend.Missed, trend.Points = true, s.missed, s.pointsSince(now.instant.Add(-q.Span), now)
		}
		answer.Trends = append(answer.Trends, trend)
	}
	return answer, nil
}

// seriesOf returns a variable's series, or nil. With record, it makes one if it can.
func (r *Recorder) seriesOf(v *core.Variable, record bool, now moment) *series {
	var spare *series
	for _, s := range r.series {
		if s.variable == v {
			if record {
				s.viewed = now.instant
			}
			return s
		}
		if !s.pinned && s.viewed != now.instant && (spare == nil || s.viewed <= spare.viewed) {
			spare = s
		}
	}
	if !record || !recordable(v) || spare == nil {
		return nil
	}
	*spare = series{variable: v, viewed: now.instant}
	spare.points.setLimit(r.seriesSize)
	r.connectFeeds()
	spare.takeState(r.latest(v), now.instant)
	return spare
}

package history

import (
	"cmp"
	"slices"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// An alarm is the state of a variable that has the key alarm.
type alarm struct {
	variable *core.Variable
	seq      uint64
	// active says that the last good value was true, so an alarm stays active while its device is lost.
	active bool
	since  core.Instant
}

// chooseAlarms lists the Plant's alarms. Each keeps its state across a reload.
func (r *Recorder) chooseAlarms() {
	earlier := map[string]*alarm{}
	for _, a := range r.alarms {
		earlier[a.variable.Path] = a
	}
	r.alarms = nil
	for _, v := range r.plant.Config.Variables {
		if v.Alarm != "" && !v.WriteOnly {
			a := cmp.Or(earlier[v.Path], new(alarm))
			a.variable = v
			r.alarms = append(r.alarms, a)
		}
	}
}

// updateAlarm takes an entry from the ring or the table, and logs a change. It ignores an entry that it has passed.
func (r *Recorder) updateAlarm(a *alarm, e *shm.Entry, now moment) {
	if e.Seq <= a.seq {
		return
	}
	a.seq = e.Seq
	// A stale entry still holds the last good value, which is news to a Recorder that has just started.
	if e.Quality == core.Bad || e.Value.Kind != core.KindBool || a.active == (e.Value.Bits != 0) {
		return
	}
	a.active, a.since = !a.active, r.instantOf(e, now)
	if !r.logLimit.Sample(zerolog.InfoLevel) {
		r.unlogged++
		return
	}
	message := "alarm cleared"
	if a.active {
		message = "alarm active"
	}
	r.log.Info().Str("path", a.variable.Path).Str("alarm", a.variable.Alarm).Msg(message)
}

// logUnlogged says how many changes the log lacks.
func (r *Recorder) logUnlogged() {
	if r.unlogged > 0 {
		r.log.Warn().Int("changes", r.unlogged).Msg("alarms changed too often for every change to be logged")
		r.unlogged = 0
	}
}

// Alarms counts the alarms that are active or not good, and lists up to limit of them.
func (r *Recorder) Alarms(limit int) api.Alarms {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	now := present()
	answer := api.Alarms{Time: api.FormatTime(now.wall), Alarms: []api.Alarm{}}
	if r.plant == nil {
		return answer
	}
	r.read(now)
	var critical, warning, unknown []*alarm
	for _, a := range r.alarms {
		e := r.latest(a.variable)
		if e.Deferred { // the ring was full, so this sample is only in the table
			r.updateAlarm(a, e, now)
		}
		switch {
		case a.active && a.variable.Alarm == "critical":
			critical = append(critical, a)
		case a.active:
			warning = append(warning, a)
		case e.Quality != core.Good:
			unknown = append(unknown, a)
		}
	}
	answer.Configured = len(r.alarms)
	answer.Critical, answer.Warning, answer.Unknown = len(critical), len(warning), len(unknown)
	for _, group := range [][]*alarm{critical, warning, unknown} {
		slices.SortStableFunc(group, func(a, b *alarm) int { return cmp.Compare(b.since, a.since) })
		for _, a := range group[:min(len(group), limit-len(answer.Alarms))] {
			answer.Alarms = append(answer.Alarms, r.describe(a, now))
		}
	}
	return answer
}

func (r *Recorder) describe(a *alarm, now moment) api.Alarm {
	v := a.variable
	latest := r.plant.Latest(v)
	shown := api.Alarm{
		Name: v.Path, Label: v.Label, Severity: v.Alarm, Active: a.active,
		Quality: latest.Quality.String(), Reason: latest.Reason,
		Latch: v.Writable && r.plant.BusOf(v.Device).Computed(), // no other computed variable is writable
	}
	if a.active {
		shown.Since = api.FormatTime(now.wallAt(a.since))
	}
	return shown
}

package history

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/testplant"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A rig is a Recorder that the test steps by hand, and whose one bus the test plays.
type rig struct {
	*Recorder
	t      *testing.T
	bus    *shm.Bus
	seq    map[int]uint64
	logged testenv.Buffer
}

func newRig(t *testing.T, settings core.Console, variables string) *rig {
	config, memory := testplant.New(t, "[{name: d, variables: ["+variables+"]}]")
	r := &rig{t: t, bus: memory.Buses[0], seq: map[int]uint64{}}
	summary, _ := view.Summarize(config, nil)
	gateway := view.New(view.Setup{Config: summary, Buses: memory.Buses}, memory.Region, zerolog.Nop())
	r.Recorder = New(gateway, &settings, zerolog.New(&r.logged))
	t.Cleanup(func() {
		ended, end := context.WithCancel(context.WithoutCancel(t.Context()))
		end()
		r.Run(ended)
	})
	return r
}

func (r *rig) publish(id int, quality core.Quality, values ...core.Value) {
	for _, value := range values {
		r.bus.Publish(&shm.Entry{ID: id, Quality: quality, Seq: r.seq[id], Time: time.Now().UnixNano(), Value: value})
		r.bus.Samples.Release(r.bus.Samples.Head())
		r.seq[id]++
	}
}

func (r *rig) step() {
	r.read(present())
	r.endInterval(present())
}

func (r *rig) trend(path string, record bool) string {
	r.t.Helper()
	answer, err := r.Trends(Query{Paths: []string{path}, Span: time.Hour, Record: record})
	if err != nil {
		r.t.Fatal(err)
	}
	if !answer.Trends[0].Recorded {
		return "not recorded"
	}
	var words []string
	for _, p := range answer.Trends[0].Points {
		words = append(words, strings.TrimPrefix(string(p.Value), "null")+p.Quality)
	}
	return strings.Join(words, " ")
}

func (r *rig) expect(path, want string) {
	r.t.Helper()
	if got := r.trend(path, false); got != want {
		r.t.Errorf("%s: %s; want %s", path, got, want)
	}
}

func ints(numbers ...int64) (values []core.Value) {
	for _, n := range numbers {
		values = append(values, core.IntValue(n))
	}
	return values
}

func TestANumberKeepsItsPeaksItsLastValueAndItsGaps(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: n, type: int16, scale: 0.5}")
	r.publish(0, core.Good, ints(2, 4, 200, 6, 8)...)
	r.step()
	r.expect("d/n", "stale 1 100")
	r.step()
	r.step()
	r.expect("d/n", "stale 1 100 4")
	r.publish(0, core.Bad, core.Value{})
	r.publish(0, core.Good, ints(8, -20)...)
	r.step()
	r.expect("d/n", "stale 1 100 4 bad 4 -10")
}

func TestAFloatIsRecordedExactly(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: single, type: float32}, {name: double, type: float64}")
	r.publish(0, core.Good, core.Float32Value(0.1), core.Float32Value(-3e38))
	r.publish(1, core.Good, core.Float64Value(-0.1), core.Float64Value(1.0/3))
	r.step()
	r.expect("d/single", "stale 0.1 -3e+38")
	r.expect("d/double", "stale -0.1 0.3333333333333333")
}

func TestAReadingThatIsNotPublishedIsRecordedFromTheTable(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: n, type: uint64}")
	r.bus.Variables.Put(&shm.Entry{Quality: core.Good, Seq: 1, Value: core.UintValue(1<<64 - 1)})
	r.step()
	r.expect("d/n", "stale 18446744073709551615")
}

func TestEveryChangeOfABoolOrAStringIsKept(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: b, type: bool}, {name: s, type: string}, {name: raw, type: bytes}")
	on, off := core.BoolValue(true), core.BoolValue(false)
	r.publish(0, core.Good, off, on, off, off, on)
	r.publish(1, core.Good, core.StringValue([]byte("a")), core.StringValue([]byte(strings.Repeat("ü", maxText))))
	r.expect("d/b", "stale false true false true")
	r.expect("d/s", `stale "a" "`+strings.Repeat("ü", 46)+`…"`)
	r.expect("d/raw", "not recorded")
}

func TestAVariableThatIsAskedForTakesThePlaceOfOneThatIsNotPinned(t *testing.T) {
	settings := core.Console{TrendMemory: new(core.ByteSize(2 * minSeriesSize)), TrendVariables: []string{"d/c"}}
	r := newRig(t, settings, "{name: a, type: int16}, {name: b, type: int16}, {name: c, type: int16}")
	r.expect("d/a", "stale")
	r.expect("d/b", "not recorded")
	r.trend("d/b", true)
	r.publish(1, core.Good, ints(7)...)
	r.expect("d/a", "not recorded")
	r.expect("d/b", "stale 7")
	r.expect("d/c", "stale")

	off := newRig(t, core.Console{TrendMemory: new(core.ByteSize(0))}, "{name: a, type: int16}")
	if got := off.trend("d/a", true); got != "not recorded" || len(off.feeds) > 0 {
		t.Errorf("with no memory: %s, and %d rings are read", got, len(off.feeds))
	}
}

func TestAFullHistoryOfManyVariablesStaysWithinItsMemory(t *testing.T) {
	var variables strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&variables, "{name: v%d, type: int32},", i)
	}
	r := newRig(t, core.Console{}, variables.String())
	heap := func() uint64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}
	before := heap()
	for round := range int64(600) {
		for id := range 300 {
			r.publish(id, core.Good, core.IntValue(round))
		}
		r.step()
	}
	if grown := int64(heap() - before); grown > defaultMemory*11/10 {
		t.Errorf("the history took %d bytes", grown)
	}
	if points := strings.Fields(r.trend("d/v255", false)); len(points) < 256 || points[0] == "stale" {
		t.Errorf("%d points, from %s", len(points), points[0])
	}
	r.expect("d/v256", "not recorded")
}

func TestSamplesThatWereOverwrittenAreCounted(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: n, type: int32}")
	r.publish(0, core.Good, ints(1)...)
	r.step()
	r.publish(0, core.Good, ints(make([]int64, 5000)...)...)
	r.step()
	r.publish(0, core.Good, ints(2)...)
	if answer, _ := r.Trends(Query{Paths: []string{"d/n"}}); answer.Trends[0].Missed != 5000 {
		t.Errorf("%d samples are counted as missed", answer.Trends[0].Missed)
	}
}

func TestAlarmsAreListedByRankAndAPulseIsLogged(t *testing.T) {
	r := newRig(t, core.Console{}, `{name: low, type: bool, alarm: warning}, {name: hot, type: bool, alarm: critical},
      {name: pulse, type: bool, alarm: warning}, {name: unread, type: bool, alarm: critical},
      {name: other, type: bool}`)
	on, off := core.BoolValue(true), core.BoolValue(false)
	r.publish(0, core.Good, on)
	r.publish(1, core.Good, on)
	r.publish(1, core.Bad, core.Value{})
	r.publish(2, core.Good, off, on, off)
	r.publish(4, core.Good, on)
	var listed []string
	for _, a := range r.Alarms(10).Alarms {
		listed = append(listed, fmt.Sprint(a.Name, " ", a.Active, " ", a.Quality))
	}
	if got := strings.Join(listed, ", "); got != "d/hot true bad, d/low true good, d/unread false stale" {
		t.Error(got)
	}
	if counts := r.Alarms(0); counts.Configured != 4 || counts.Critical != 1 || counts.Warning != 1 ||
		counts.Unknown != 1 || len(counts.Alarms) != 0 {
		t.Errorf("%+v", counts)
	}
	if r.logged.Count("alarm active") != 3 || r.logged.Count("alarm cleared") != 1 {
		t.Error(r.logged.String())
	}
}

func TestTheLogCountsTheChangesOfAChatteringAlarmThatItLacks(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: a, type: bool, alarm: warning}")
	r.logLimit = &zerolog.BurstSampler{Burst: 4, Period: time.Hour}
	for range 5 {
		r.publish(0, core.Good, core.BoolValue(true), core.BoolValue(false))
	}
	r.step()
	r.logUnlogged()
	r.logUnlogged()
	if r.logged.Count("alarm active") != 2 || r.logged.Count(`"changes":6`) != 1 || r.logged.Count("too often") != 1 {
		t.Error(r.logged.String())
	}
}

func TestAReloadKeepsTheHistoryOfAVariableThatMeansTheSame(t *testing.T) {
	r := newRig(t, core.Console{}, "{name: same, type: int16}, {name: scaled, type: int16}")
	r.publish(0, core.Good, ints(5)...)
	r.publish(1, core.Good, ints(5)...)
	r.step()
	config, memory := testplant.New(t,
		"[{name: d, variables: [{name: scaled, type: int16, scale: 2}, {name: same, type: int16}]}]")
	r.view.Reconfigure(view.Setup{Config: config, Buses: memory.Buses})
	r.step()
	r.expect("d/same", "stale 5 stale")
	r.expect("d/scaled", "stale")
}

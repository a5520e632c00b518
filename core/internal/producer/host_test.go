package producer

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/core/internal/testplant"
)

const ms = time.Millisecond

// A bench is the hosts of a few buses in virtual time, behind one driver that only keeps its commands.
type bench struct {
	*testing.T
	config   *core.Config
	region   *testplant.Memory
	hosts    []*Host
	now      core.Instant
	commands []*core.Command
}

func (b *bench) Step(core.Instant) core.Instant         { return core.Never }
func (b *bench) Readable(core.Instant, int)             {}
func (b *bench) Submit(_ core.Instant, c *core.Command) { b.commands = append(b.commands, c) }
func (b *bench) Close()                                 {}

func newBench(t *testing.T, devices string) *bench {
	b := &bench{T: t, now: core.Instant(time.Hour)}
	b.config, b.region = testplant.New(t, devices)
	b.startField()
	return b
}

func (b *bench) startField() {
	b.hosts, b.commands = nil, nil
	wirings := Connect(b.config, b.region.Buses)
	for i, plan := range b.config.Buses {
		bus := Bus{Plan: plan, Shared: b.region.Buses[i], Region: b.region.Region, Wiring: wirings[i]}
		b.hosts = append(b.hosts, New(bus, nil, func(*Host) core.Driver { return b }, b.now))
		bus.Shared.Running.Store(true)
	}
}

// pass lets time go by, waking the buses only when they ask to be woken.
func (b *bench) pass(d time.Duration) {
	for end := b.now.Add(d); ; {
		next := core.Never
		for range 2 { // the second round hears bells that the first one rang
			next = core.Never
			for _, h := range b.hosts {
				h.Begin(b.now)
				_, due := h.Cycle()
				next = min(next, due)
			}
		}
		if b.now == end && next > end {
			return
		}
		b.now = min(max(b.now, next), end)
	}
}

func (b *bench) put(id int, number float64) {
	v := b.config.Variables[id]
	b.hosts[v.Device.Plan.Index].Put(v, core.Float64Value(number), b.now)
	b.pass(0)
}

func (b *bench) samples() (all []shm.Entry) {
	b.region.Buses[0].Samples.Drain(math.MaxInt, func(record []byte) {
		var e shm.Entry
		e.Decode(slices.Clone(record))
		all = append(all, e)
	})
	return all
}

// expect checks the first bus's samples since the last call, each as "seq quality value reason".
func (b *bench) expect(want ...string) {
	b.Helper()
	var got []string
	for _, e := range b.samples() {
		value := fmt.Sprint(e.Value.Float())
		if e.Value.Kind == core.KindNull {
			value = "null"
		}
		if len(e.Reason) > 0 {
			value += " " + string(e.Reason)
		}
		got = append(got, fmt.Sprint(e.Seq, " ", e.Quality, " ", value))
	}
	if !slices.Equal(got, want) {
		b.Fatalf("got samples %q, want %q", got, want)
	}
}

func TestARefreshedVariableCostsNoWakeUpAtItsOldDeadline(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int8, stale_after: 100ms}]}]`)
	b.put(0, 1)
	b.pass(97 * ms)
	b.put(0, 1)
	if _, wake := b.hosts[0].Cycle(); wake.Sub(b.now) != 100*ms {
		t.Errorf("the bus wakes in %v", wake.Sub(b.now))
	}
	b.pass(100*ms - 1)
	b.expect("1 good 1")
	b.pass(1)
	b.expect("2 stale 1 " + shm.ReasonLate)
}

func TestOnlyChangesArePublishedUnlessAlways(t *testing.T) {
	b := newBench(t, `[{name: d, publish: always, variables: [{name: a, type: int8, publish: change}, {name: b, `+
		`type: int8}]}]`)
	for id, want := range [][]string{{"1 good 5", "2 good 6"}, {"1 good 5", "2 good 5", "3 good 6"}} {
		b.put(id, 5)
		b.put(id, 5)
		b.put(id, 6)
		b.expect(want...)
	}
}

func TestDeadbandIsMeasuredFromTheLastSampleInPublishedUnits(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: uint16, scale: 0.1, deadband: 0.3}]}]`)
	for raw := range 10 {
		b.put(0, float64(215+raw))
	}
	b.expect("1 good 215", "2 good 219", "3 good 223")
}

func TestADeadbandHidesNoChangeOfName(t *testing.T) {
	b := newBench(t, `[{name: d, deadband: 5, variables: [{name: a, type: uint8, texts: {0: Stopped, 1: Running}}]}]`)
	for raw := range 4 {
		b.put(0, float64(raw))
	}
	b.expect("1 good 0", "2 good 1", "3 good 2")
}

func TestDeadbandIsExactFor64BitIntegers(t *testing.T) {
	b := newBench(t, `[{name: d, deadband: 5, variables: [{name: u, type: uint64}, {name: i, type: int64}]}]`)
	for id, first := range []core.Value{core.UintValue(math.MaxUint64 - 20), core.IntValue(math.MinInt64)} {
		var published []uint64
		for _, rise := range []uint64{0, 5, 6, 1, 0} {
			b.hosts[0].Put(b.config.Variables[id], core.Value{Kind: first.Kind, Bits: first.Bits + rise}, b.now)
		}
		for _, e := range b.samples() {
			published = append(published, e.Value.Bits-first.Bits)
		}
		if want := []uint64{0, 6, 0}; !slices.Equal(published, want) {
			t.Errorf("variable %d published the rises %v, want %v", id, published, want)
		}
	}
}

func TestMinIntervalHoldsAChangeAndThenSendsTheNewest(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int8, min_interval: 100ms}]}]`)
	b.put(0, 1)
	b.put(0, 2)
	b.put(0, 3)
	b.pass(99 * ms)
	b.expect("1 good 1")
	b.pass(1 * ms)
	b.expect("2 good 3")
	b.put(0, math.NaN())
	b.expect("3 bad null the value is not a finite number")
}

func TestHeartbeatRepeatsTheAcquisitionTime(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int8, heartbeat: 1s}]}]`)
	b.put(0, 1)
	b.pass(2500 * ms)
	got := b.samples()
	if len(got) != 3 || got[2].Seq != 3 || got[2].Time != got[0].Time {
		t.Errorf("got %+v", got)
	}
}

func TestANeglectedVariableTurnsStaleAndKeepsItsValueAndTime(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int8, period: 100ms}]}]`)
	b.put(0, 1)
	b.pass(250 * ms)
	b.put(0, 1)
	acquired := b.now.UnixNano()
	b.pass(299 * ms)
	b.expect("1 good 1")
	b.pass(1 * ms)
	got := b.samples()
	if len(got) != 1 || got[0].Quality != core.Stale || got[0].Value.Float() != 1 || got[0].Time != acquired {
		t.Fatalf("got %+v, want the value from %d, stale", got, acquired)
	}
	b.pass(time.Hour)
	b.put(0, 1)
	b.expect("3 good 1")
}

func TestAWriteOutdatesAReadingThatNeverAges(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int8, writable: true}, {name: polled, type: int8, `+
		`writable: true, period: 1s}]}]`)
	set := func(id int, value int64, outcome core.Outcome) {
		write := core.Command{
			Op: core.Set, Variable: b.config.Variables[id], Value: core.IntValue(value), Expires: core.Never,
		}
		b.hosts[0].submit(write, issuer{ticket: 1})
		b.hosts[0].Finish(b.commands[len(b.commands)-1], core.Result{Outcome: outcome})
	}
	b.put(0, 1)
	b.put(1, 1)
	set(0, 1, core.OK)
	set(0, 2, core.Rejected)
	set(0, 2, core.Failed)
	set(1, 2, core.OK)
	b.expect("1 good 1", "1 good 1")
	set(0, 2, core.OK)
	b.put(0, 2)
	set(0, 3, core.Timeout)
	b.expect("2 stale 1 "+reasonWritten, "3 good 2", "4 stale 2 "+reasonWritten)
}

func TestManyVariablesEachTurnStaleOnTime(t *testing.T) {
	random, list := rand.New(rand.NewPCG(7, 8)), ""
	for i := range 200 {
		list += fmt.Sprintf("{name: v%d, type: int8, stale_after: %dms},", i, 5+random.IntN(400))
	}
	b := newBench(t, `[{name: d, variables: [`+list+`]}]`)
	last, scratch := map[int]core.Instant{}, shm.NewScratch()
	for range 3000 {
		id := random.IntN(200)
		b.put(id, 1)
		last[id] = b.now
		b.pass(ms)
		b.samples()
		for id, at := range last {
			var e shm.Entry
			b.region.Buses[0].Variables.Get(id, &e, scratch)
			if age := b.now.Sub(at); (e.Quality == core.Stale) != (age >= b.config.Variables[id].StaleAfter) {
				t.Fatalf("variable %d is %v at the age of %v", id, e.Quality, age)
			}
		}
	}
}

func TestALostLinkIsSaidOnceEachWay(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: alarm, type: int8}]}]`)
	b.pass(5 * time.Second)
	b.expect("1 stale null " + reasonNeverRead)
	for _, reason := range []string{"", "", "no answer", "no answer", "no port", "", ""} {
		b.hosts[0].Link(b.config.Devices[0], reason)
	}
	b.pass(5 * time.Second)
	b.expect("2 stale null no answer", "3 stale null no port", "4 stale null "+reasonNotSinceLink)
	if events := b.region.Buses[0].Events.Drain(10, func([]byte) {}); events != 3 {
		t.Errorf("%d events, want online, lost and recovered", events)
	}
}

func TestAFullRingCostsSamplesAndThenSendsTheNewest(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int32}]}]`)
	const puts = 3000
	for n := range puts {
		b.put(0, float64(n+1))
	}
	kept := len(b.samples())
	b.pass(deferredRetry)
	b.expect("3000 good 3000")
	if lost := b.region.Buses[0].Lost.Load(); kept == puts-1 || int(lost) != puts-kept-1 {
		t.Errorf("%d kept and %d counted as lost, of %d", kept, lost, puts)
	}
}

func TestARestartedFieldProcessCarriesOnTheSequence(t *testing.T) {
	b := newBench(t, `[{name: d, variables: [{name: a, type: int8, writable: true}]}]`)
	bus := b.region.Buses[0]
	b.put(0, 1)
	bus.Commands.Send(&shm.Message{Op: core.Set, Ticket: 1, Time: core.Never})
	bus.Bell.Ring()
	b.pass(0)
	bus.Commands.Send(&shm.Message{Op: core.Set, Ticket: 2, Time: core.Never})
	b.region.Abandon("gone")
	bus.Commands.Send(&shm.Message{Op: core.Set, Ticket: 3, Time: core.Never})
	b.startField()
	bus.Bell.Ring()
	b.put(0, 1)
	b.expect("1 good 1", "2 stale 1 gone", "3 good 1")

	var results []string
	bus.Results.Drain(10, func(record []byte) {
		var m shm.Message
		m.Decode(record)
		results = append(results, fmt.Sprint(m.Ticket, m.Kind == shm.Abandoned, m.Outcome == core.Rejected))
	})
	want := []string{"2 false true", "1 true false", "3 false true"}
	if !slices.Equal(results, want) || len(b.commands) != 0 {
		t.Errorf("got results %q and %d commands, want %q and none", results, len(b.commands), want)
	}
}

const follows = `[{name: room, variables: [{name: temperature, type: int16, scale: 0.1, period: 1s}]},
  {name: display, variables: [{name: shown, type: uint8, writable: true, max: 50,
      follows: room/temperature, fallback: 0}]}]`

// expectWrite checks the one write that has reached the driver, and ends it.
func (b *bench) expectWrite(want float64, outcome core.Outcome) {
	b.Helper()
	if len(b.commands) != 1 || b.commands[0].Value.Float() != want {
		b.Fatalf("got commands %+v, want one write of %v", b.commands, want)
	}
	command := b.commands[0]
	b.commands = b.commands[:0]
	b.hosts[1].Finish(command, core.Result{Outcome: outcome})
	b.pass(0)
}

func (b *bench) expectNoWrite() {
	b.Helper()
	if len(b.commands) != 0 {
		b.Fatalf("got the write %+v", b.commands[0])
	}
}

func TestAFollowerWritesGoodValuesAndThenItsFallback(t *testing.T) {
	b := newBench(t, follows)
	b.pass(500 * ms)
	b.expectNoWrite()
	b.put(0, 216)
	b.put(0, 300)
	b.put(0, 400)
	b.expectWrite(22, core.OK)
	b.expectWrite(40, core.OK) // only the newest
	b.put(0, 401)              // the same on the wire
	b.put(0, 600)              // above max
	b.expectNoWrite()
	b.pass(3 * time.Second)
	b.expectWrite(0, core.OK)
	b.pass(time.Minute)
	b.expectNoWrite()
	b.put(0, 100)
	b.expectWrite(10, core.OK)
	b.put(0, math.Inf(1))
	b.expectWrite(0, core.OK)
}

func TestAFollowerTriesAgainWithTheValueOfThatMoment(t *testing.T) {
	b := newBench(t, follows)
	b.put(0, 100)
	b.expectWrite(10, core.Timeout)
	b.put(1, 0) // the read-back
	b.put(0, 200)
	b.expectNoWrite()
	b.pass(firstRetry)
	b.expectWrite(20, core.OK)
	b.hosts[1].Link(b.config.Devices[1], "no answer")
	b.hosts[1].Link(b.config.Devices[1], "")
	b.pass(0)
	b.expectWrite(20, core.OK)
}

func TestAFollowerRestoresAValueThatItsDeviceForgot(t *testing.T) {
	b := newBench(t, follows)
	b.put(0, 100)
	b.expectWrite(10, core.OK)
	b.put(1, 10)
	b.expectNoWrite()
	b.put(1, 0)
	b.expectWrite(10, core.OK)
	b.put(1, 9) // the device does not take it as it is
	b.put(1, 8)
	b.expectNoWrite()
}

func TestARestartDoesNotFlickAFollowerToItsFallback(t *testing.T) {
	b := newBench(t, follows)
	b.put(0, 100)
	b.expectWrite(10, core.OK)
	b.region.Abandon("gone")
	b.startField()
	b.pass(time.Second)
	b.expectNoWrite()
	b.pass(2 * time.Second) // but the source does not come back
	b.expectWrite(0, core.OK)
}

func TestLatenessCountsSkippedTicks(t *testing.T) {
	b := newBench(t, follows)
	b.hosts[0].NoteLateness(b.now.Add(-1300*time.Microsecond), 600*time.Microsecond)
	b.hosts[0].NoteLateness(b.now.Add(1), 600*time.Microsecond)
	if d := b.region.Buses[0].Lateness.Distribution(); d.Count() != 3 || d.Quantile(1) != 1300 || d.Quantile(0) != 101 {
		t.Errorf("got %v, want about 100, 700 and 1300 µs", d)
	}
}

func TestTheHostDoesNotAllocate(t *testing.T) {
	b := newBench(t, follows)
	b.commands = make([]*core.Command, 0, core.MaxCommands)
	source, consumer := b.hosts[0], b.hosts[1]
	source.bus.TraceUntil.Store(math.MaxInt64)
	n, frame := 0, []byte{1, 2, 3}
	allocations := testing.AllocsPerRun(1, func() {
		for range 3000 { // enough to fill every ring
			n++
			b.put(0, float64(n%400))
			source.Trace(nil, true, frame, b.now)
			source.Discard(nil, frame, "foreign", b.now)
			source.Warn(nil, "echo", n%2 == 0)
			source.Link(b.config.Devices[0], "no answer")
			source.Link(b.config.Devices[0], "")
			consumer.bus.Commands.Send(&shm.Message{Op: core.Refresh, Ticket: uint64(n), Time: core.Never})
			consumer.bus.Bell.Ring()
			b.pass(4 * time.Second)
			for _, command := range b.commands {
				consumer.Finish(command, core.Result{Outcome: core.Failed + core.Outcome(n%2), Reason: "refused"})
			}
			b.commands = b.commands[:0]
		}
	})
	if allocations != 0 || source.bus.Lost.Load() == 0 {
		t.Errorf("%v allocations, with %d samples lost", allocations, source.bus.Lost.Load())
	}
}

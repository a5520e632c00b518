package arbiter_test

import (
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/arbiter"
	"github.com/fieldbridge/fieldbridge/core/coretest"
)

func lasting(d time.Duration) func(arbiter.Job) time.Duration {
	return func(arbiter.Job) time.Duration { return d }
}

func TestRunsTheThesisTables(t *testing.T) {
	for _, test := range []struct {
		policy string
		polls  []arbiter.Poll
		want   string
	}{
		{"rm", every(210*us, ms, 2*ms, 3*ms, 4*ms, 4*ms, 6*ms), "ABCD AEF AB AC ABDE A ABCF A ABDE AC AB A"},
		{"EDF", every(300*us, ms, 2*ms, 2*ms, 3*ms, 3*ms, 3*ms), "ABC ADE FAB CAD AEF BCA"},
	} {
		r := newRig(t, arbiter.Channel{Settings: arbiter.Settings{Policy: test.policy}, Polls: test.polls})
		r.takes = lasting(10 * us) // ending early must not change the table
		rows := make([]string, len(strings.Fields(test.want)))
		r.run(time.Duration(len(rows)) * ms)
		for at := time.Duration(0); at < r.now.Sub(epoch); at += 10 * us {
			for i, made := range r.polls {
				if slices.ContainsFunc(made, func(e exchange) bool { return e.start == at }) {
					rows[at/ms] += string(rune('A' + i))
				}
			}
		}
		if got := strings.Join(rows, " "); got != test.want {
			t.Errorf("%s ran %s, want %s", test.policy, got, test.want)
		}
	}
}

func TestDoesNotDrift(t *testing.T) {
	r := newRig(t, arbiter.Channel{Settings: arbiter.Settings{Margin: ms}, Polls: every(7*ms, time.Second)})
	r.late = func() time.Duration { return 900 * us }
	r.run(24 * time.Hour)
	made := r.polls[0]
	if last := made[len(made)-1].start; len(made) != 86400 || last != 86399*time.Second+900*us {
		t.Errorf("%d polls in a day, the last at %v", len(made), last)
	}
	if r.wakeUps > 2*len(made) {
		t.Errorf("%d wake-ups for %d polls", r.wakeUps, len(made))
	}
	if worst, bound := r.metric("worst_latency_us"), r.metric("latency_bound_us"); worst != 7900 || bound != 8000 {
		t.Errorf("worst latency %d us beside a bound of %d, want 7900 and 8000", worst, bound)
	}
}

func TestAStallCausesNoBurstAndLosesNoSlowPoll(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(ms, 10*ms, 20*ms, time.Minute)})
	r.run(time.Minute - 5*ms)
	r.now = r.now.Add(10*time.Second + 7*ms)
	r.run(time.Second)
	r.wantNoBurst()
	if slow := r.polls[2]; len(slow) != 2 || slow[1].start > 70*time.Second+10*ms {
		t.Errorf("the slow poll, due during the stall, was made at %v", slow)
	}
	if missed := r.metric("missed_deadlines"); missed != 1000+500 {
		t.Errorf("%d missed deadlines, want 1500", missed)
	}
	if last := r.polls[0][len(r.polls[0])-1]; last.start%(10*ms) != 0 {
		t.Errorf("after the stall, a poll at %v is off the table", last.start)
	}
}

func TestADeadDeviceStarvesNoPollAndTheTableResumes(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(ms, 10*ms, 10*ms, 20*ms, 100*ms)})
	r.takes = lasting(time.Second)
	r.run(2 * time.Minute)
	for i, made := range r.polls {
		if len(made) < 4 {
			t.Errorf("poll %d was tried %d times in 120 timeouts", i, len(made))
		}
	}
	r.takes = r.cost
	r.run(200 * ms)
	missed := r.metric("missed_deadlines")
	r.run(10 * time.Second)
	r.wantNoBurst()
	if later := r.metric("missed_deadlines"); missed == 0 || later != missed {
		t.Errorf("missed deadlines went from %d to %d after the device was back", missed, later)
	}
}

func TestRestartReadsEverythingAtOnce(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(ms, 100*ms, time.Hour)})
	r.run(time.Second + 50*ms)
	r.Restart()
	if r.Due() > r.now {
		t.Error("nothing is due after a restart")
	}
	r.run(10 * ms)
	if len(r.polls[1]) != 2 || r.metric("missed_deadlines") != 0 {
		t.Errorf("the hourly poll was made %d times, with %d misses", len(r.polls[1]), r.metric("missed_deadlines"))
	}
}

func TestCommandsGoUrgentFirstThenByDeadline(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(ms, 10*ms), CommandCost: ms})
	late, soon, soonToo := r.submit(false, time.Second), r.submit(false, 100*ms), r.submit(false, 100*ms)
	urgentLate, urgentSoon := r.submit(true, time.Minute), r.submit(true, 2*time.Second)
	r.run(10 * ms)
	var got []*core.Command
	for _, e := range r.sent {
		got = append(got, e.command)
	}
	if !slices.Equal(got, []*core.Command{urgentSoon, urgentLate, soon, soonToo, late}) || r.sent[0].start != ms {
		t.Errorf("sent %+v", r.sent)
	}
}

func TestTheWindowSpansEmptyMicrocycles(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(ms, 20*ms, 30*ms), CommandCost: 17 * ms})
	r.submit(false, time.Second)
	r.run(60 * ms)
	if proof := r.schedule.Proof(); len(r.sent) != 1 || r.sent[0].start != 2*ms || !proof.Feasible {
		t.Errorf("with a microcycle of 10ms, sent %+v, advice %q", r.sent, proof.Advice)
	}
}

func TestTheWindowGrowsWhenPollsEndEarly(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(6*ms, 10*ms), CommandCost: ms})
	slow := &core.Command{Op: core.Refresh, Expires: r.now.Add(100 * ms)}
	r.Submit(r.now, slow, 8*ms)
	r.run(200 * ms)
	if reason := r.rejected[slow]; !strings.Contains(reason, "no room") || r.metric("commands_without_room") != 1 {
		t.Errorf("a command that never fitted ended with %q", reason)
	}
	r.takes = lasting(2 * ms)
	r.Submit(r.now, &core.Command{Op: core.Refresh, Expires: r.now.Add(100 * ms)}, 8*ms)
	r.run(10 * ms)
	if len(r.sent) != 1 {
		t.Errorf("sent %+v into a window that had grown to 8ms", r.sent)
	}
}

func TestAQuickDeviceTakesCommandsThoughItsWorstCaseIsOverloaded(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(150*ms, 100*ms, 100*ms), CommandCost: 120 * ms})
	r.takes = lasting(5 * ms)
	r.flood(ms)
	r.run(10 * time.Second)
	if len(r.sent) < 1000 || r.metric("missed_deadlines") != 0 {
		t.Errorf("%d commands sent, %d deadlines missed", len(r.sent), r.metric("missed_deadlines"))
	}
	for _, e := range r.polls[0] {
		if e.start%(100*ms) != 0 {
			t.Fatalf("a poll was put off until %v", e.start)
		}
	}
}

func TestABusyChannelTakesCommandsAndSkipsNoPoll(t *testing.T) {
	for _, polls := range [][]arbiter.Poll{every(43*ms, 100*ms, 100*ms), every(43*ms, 50*ms), every(43*ms, 100*ms, 200*ms, 200*ms)} {
		r := newRig(t, arbiter.Channel{Polls: polls, CommandCost: 40 * ms})
		r.takes = lasting(38 * ms)
		r.flood(10 * ms)
		r.run(10 * time.Second)
		r.wantNoBurst()
		if r.schedule.Proof().Feasible || len(r.sent) < 50 {
			t.Errorf("%d polls: %d commands sent on a channel that should fail its proof", len(polls), len(r.sent))
		}
		for i, made := range r.polls {
			if want := int(10 * time.Second / polls[i].Period); len(made) < want {
				t.Errorf("poll %d of %d was made %d times, want %d", i, len(polls), len(made), want)
			}
		}
	}
}

func TestAProvedChannelNeverGambles(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(6*ms, 10*ms)})
	r.takes = lasting(ms)
	r.run(time.Second)
	r.Submit(r.now, &core.Command{Op: core.Refresh, Expires: r.now.Add(time.Second)}, 9500*us)
	r.run(2 * time.Second)
	if len(r.sent) != 0 || len(r.rejected) != 1 {
		t.Errorf("sent %+v, which could have delayed a poll", r.sent)
	}
}

func TestACommandThatCannotFitHoldsUpOnlyItsOwnVariable(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(5*ms, 10*ms), CommandCost: ms})
	text := &core.Variable{}
	long := &core.Command{Variable: text, Expires: r.now.Add(100 * ms)}
	newer := &core.Command{Variable: text, Expires: r.now.Add(200 * ms)}
	r.Submit(r.now, long, 8*ms)
	r.Submit(r.now, newer, ms)
	other := r.submit(false, 300*ms)
	r.run(time.Second)
	if len(r.sent) != 2 || r.sent[0] != (exchange{other, 5 * ms, 6 * ms}) || r.sent[1].start < 100*ms {
		t.Errorf("sent %+v", r.sent)
	}
}

func TestAFullQueueRejectsAtOnceButKeepsPlacesForUrgentCommands(t *testing.T) {
	r := newRig(t, arbiter.Channel{CommandCost: ms})
	accepted := func(urgent bool) (n int) {
		for r.rejected[r.submit(urgent, time.Second)] == "" {
			n++
		}
		return n
	}
	if normal, urgent := accepted(false), accepted(true); normal != 112 || urgent != 16 {
		t.Errorf("took %d normal commands and then %d urgent ones", normal, urgent)
	}
	r.Flush("the device is lost")
	r.run(time.Second)
	if len(r.rejected) != 130 || len(r.sent) != 0 || r.Due() != core.Never {
		t.Errorf("after a flush: %d rejected, %d sent, due at %v", len(r.rejected), len(r.sent), r.Due())
	}
}

func TestCommandsExpireWhileAJobIsOpen(t *testing.T) {
	r := newRig(t, arbiter.Channel{Polls: every(ms, time.Second), CommandCost: ms})
	r.Next(r.now)
	if r.Due() != core.Never {
		t.Error("due while a job is open and no command waits")
	}
	c := r.submit(false, 5*ms)
	if r.Next(c.Expires); len(r.rejected) != 0 {
		t.Error("rejected at the last moment at which it may be sent")
	}
	if r.Next(r.Due()); r.rejected[c] == "" {
		t.Error("not rejected when the arbiter was next due")
	}
	if old := r.submit(true, -1); !strings.Contains(r.rejected[old], "expired") {
		t.Errorf("an expired command got %q", r.rejected[old])
	}
}

func TestOverloadStretchesAllPeriodsAlike(t *testing.T) {
	// The first poll alone needs twice the channel, and together they need 2.6 times.
	r := newRig(t, arbiter.Channel{Polls: every(20*ms, 10*ms, 50*ms, 200*ms, 200*ms)})
	r.run(260 * time.Second)
	for i, want := range []int{10000, 2000, 500, 500} {
		if got := len(r.polls[i]); got < want*9/10 || got > want*11/10 {
			t.Errorf("poll %d was made %d times, want about %d", i, got, want)
		}
	}
	if r.metric("missed_deadlines") == 0 || r.metric("latency_bound_us") != -1 {
		t.Errorf("%d misses under a bound of %d", r.metric("missed_deadlines"), r.metric("latency_bound_us"))
	}
}

func TestAwkwardPeriodsKeepTheirRatesBesideAFlood(t *testing.T) {
	for name, polls := range map[string][]arbiter.Poll{
		"short microcycle": every(20*ms, 100*ms, 101*ms),
		"huge macrocycle":  every(500*us, 997*ms, 1009*ms, 1013*ms, 1019*ms, 1021*ms, 1031*ms, 1033*ms),
	} {
		r := newRig(t, arbiter.Channel{Polls: polls, CommandCost: 20 * ms})
		r.flood(10 * ms)
		r.run(100 * time.Second)
		r.wantNoBurst()
		for i, made := range r.polls {
			if want := int(100 * time.Second / polls[i].Period); len(made) < want {
				t.Errorf("%s: poll %d was made %d times, want %d", name, i, len(made), want)
			}
		}
		if r.metric("missed_deadlines") != 0 || len(r.sent) < 1000 {
			t.Errorf("%s: %d misses, %d commands sent", name, r.metric("missed_deadlines"), len(r.sent))
		}
	}
}

func TestFifteenThousandPolls(t *testing.T) {
	for name, period := range map[string]func(i int) time.Duration{
		"orderly":    func(i int) time.Duration { return []time.Duration{500 * ms, time.Second, 5 * time.Second}[i%3] },
		"all unlike": func(i int) time.Duration { return time.Second + time.Duration(i)*us },
		"overloaded": func(i int) time.Duration { return time.Duration(1+i%3) * 100 * ms },
	} {
		polls := make([]arbiter.Poll, 15000)
		for i := range polls {
			polls[i] = arbiter.Poll{Period: period(i), Cost: 30 * us}
		}
		r := newRig(t, arbiter.Channel{Polls: polls})
		r.run(2 * time.Second)
		r.wantNoBurst()
		if i := slices.IndexFunc(r.polls, func(made []exchange) bool { return len(made) == 0 }); i >= 0 {
			t.Errorf("%s: poll %d was never made", name, i)
		}
		if missed := r.metric("missed_deadlines"); (missed > 0) != (name == "overloaded") {
			t.Errorf("%s: %d misses", name, missed)
		}
	}
}

func TestMemoryDoesNotGrowWithTheMacrocycle(t *testing.T) {
	const channels = 1000
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	plan := &core.Plan{}
	host := coretest.NewHost(plan)
	for range channels {
		arbiter.NewSchedule(plan, arbiter.Channel{Polls: every(100*us, ms, time.Second, 24*time.Hour)}).Start(host)
	}
	runtime.ReadMemStats(&after)
	if each := (after.TotalAlloc - before.TotalAlloc) / channels; each > 8<<10 {
		t.Errorf("%d bytes for each channel", each)
	}
	if bound := plan.Metrics[1].Load(); bound != 300 {
		t.Errorf("the bound is %d us, want 300", bound)
	}
}

func TestZeroValues(t *testing.T) {
	for _, polls := range [][]arbiter.Poll{nil, {{}}, {{Period: -ms, Cost: -ms}}, {{Period: ms}}} {
		plan := &core.Plan{}
		s := arbiter.NewSchedule(plan, arbiter.Channel{Polls: polls})
		a := s.Start(coretest.NewHost(plan))
		a.Done(0)
		_, polled := a.Next(0)
		if want := len(polls) > 0 && polls[0].Period > 0; polled != want || !s.Proof().Feasible || a.Due() != core.Never {
			t.Errorf("%+v: polled %v, proof %+v", polls, polled, s.Proof())
		}
	}
}

func TestAllocatesNothing(t *testing.T) {
	for _, cost := range []time.Duration{3 * ms, 30 * ms} {
		plan := &core.Plan{}
		a := arbiter.NewSchedule(plan, arbiter.Channel{Polls: every(cost, 10*ms, 20*ms, 40*ms, 40*ms, 40*ms)}).Start(coretest.NewHost(plan))
		commands := make([]core.Command, 200)
		now := epoch
		allocations := testing.AllocsPerRun(10, func() {
			for i := range commands {
				commands[i] = core.Command{Urgent: i%3 == 0, Expires: now.Add(time.Duration(i) * ms)}
				a.Submit(now, &commands[i], ms)
			}
			for i := range 100 {
				if _, ok := a.Next(now); !ok {
					now = a.Due()
					continue
				}
				now = now.Add(time.Duration(1+i/90*100) * ms)
				a.Done(now)
			}
			a.Flush("lost")
			a.Restart()
		})
		if allocations != 0 {
			t.Errorf("%v allocations with a cost of %v", allocations, cost)
		}
	}
}

func BenchmarkNext(b *testing.B) {
	polls := make([]arbiter.Poll, 15000)
	for i := range polls {
		polls[i] = arbiter.Poll{Period: 500 * ms << (i % 4), Cost: time.Duration(10+i%5) * us}
	}
	plan := &core.Plan{}
	a := arbiter.NewSchedule(plan, arbiter.Channel{Polls: polls}).Start(coretest.NewHost(plan))
	for now := epoch; b.Loop(); {
		if _, ok := a.Next(now); !ok {
			now = a.Due()
		}
		a.Done(now)
	}
}

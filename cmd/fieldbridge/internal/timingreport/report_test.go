package timingreport_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/timingreport"
	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

func TestVerdicts(t *testing.T) {
	holds, void, fails := timing.Proof{Feasible: true}, timing.Proof{Feasible: true, Void: []string{"gap"}}, timing.Proof{}
	for _, test := range []struct {
		bus  timingreport.Bus
		want api.Verdict
	}{
		{timingreport.Bus{Hard: true}, api.VerdictYes},
		{timingreport.Bus{Hard: true, Proofs: []timing.Proof{holds}}, api.VerdictYes},
		{timingreport.Bus{Proofs: []timing.Proof{holds, void}}, api.VerdictVoid},
		{timingreport.Bus{Hard: true, Proofs: []timing.Proof{holds, void}}, api.VerdictNo},
		{timingreport.Bus{Proofs: []timing.Proof{fails, void}}, api.VerdictNo},
	} {
		report := timingreport.Report{Buses: []timingreport.Bus{test.bus}, Only: []string{"another"}}
		if got := report.Verdict(); got != test.want {
			t.Errorf("%+v: got %v, want %v", test.bus, got, test.want)
		}
	}
}

var sample = timingreport.Report{Name: "line",
	Buses: []timingreport.Bus{{Name: "bus", Type: "can", Proofs: []timing.Proof{{
		Channel: "bus", Utilisation: 0.5, Advice: []string{"Wait\x1b[2J."},
		Facts: []timing.Fact{{Name: "rate", Value: "fast"}},
		Bounds: []timing.Bound{
			{Name: "prompt", Period: time.Second, Deadline: time.Millisecond, Latency: 270_001},
			{Name: "late", Period: time.Second, Deadline: time.Millisecond, Latency: 1_000_001},
			{Name: "lost", Period: time.Second, Deadline: time.Second, Latency: timing.Unbounded, Jitter: timing.Unbounded},
		},
	}}}}}

func TestTextRoundsUpAndKeepsControlCodesOut(t *testing.T) {
	const want = `bus (can): NO, updates or commands can be late; utilisation 50.0%
  rate  fast

  name      period ms  deadline ms   latency ms    jitter ms  verdict
  prompt     1000.000        1.000        0.271        0.000  ok
  late       1000.000        1.000        1.001        0.000  LATE
  lost       1000.000     1000.000            -            -  NO BOUND

  Advice: Wait` + "\uFFFD" + `[2J.

Verdict: NO. The file is valid, but under the worst load an update can be late ` +
		`or a command can find no time on: bus.
`
	var text strings.Builder
	if err := sample.WriteText(&text); err != nil || text.String() != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, &text, want)
	}
}

func TestAnUnknownLoadIsNotShownAsZero(t *testing.T) {
	report := timingreport.Report{Buses: []timingreport.Bus{{Proofs: []timing.Proof{timing.CANBus{}.Prove(nil)}}}}
	var text strings.Builder
	if err := report.WriteText(&text); err != nil || !strings.Contains(text.String(), "are not guaranteed\n") {
		t.Errorf("got %v and\n%s", err, &text)
	}
}

func TestAVoidVerdictSaysWhatIsProvedAndWhatIsNot(t *testing.T) {
	const want = `b/ups (serialfsm): not proved, so its times are not guaranteed; utilisation 21.0%

  name    period ms  deadline ms   latency ms    jitter ms  verdict
  v        1000.000     1000.000        1.000        0.000  ok, not proved

  Not proved: alarm has no period.

Proved: b/meter.
Not proved: b/ups.
Verdict: not proved. The file is valid and can be used. No update is known to be late, but update times ` +
		`are not guaranteed until you supply what the lines marked "Not proved" ask for.
`
	report := timingreport.Report{Only: []string{"ups"},
		Buses: []timingreport.Bus{{Name: "b", Type: "serialfsm", Proofs: []timing.Proof{
			{Channel: "meter", Feasible: true},
			{
				Channel: "ups", Feasible: true, Utilisation: 0.21, Void: []string{"alarm has no period."},
				Bounds: []timing.Bound{{Name: "v", Period: time.Second, Deadline: time.Second, Latency: time.Millisecond}},
			},
		}}}}
	var text strings.Builder
	if err := report.WriteText(&text); err != nil || text.String() != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, &text, want)
	}
	if !strings.Contains(string(report.SVG()), "alarm has no period.") {
		t.Error("the picture does not give the reason")
	}
}

func TestJSON(t *testing.T) {
	const want = `{"name":"line","verdict":"no","warnings":[],"buses":[` +
		`{"name":"bus","type":"can","hard":false,"verdict":"no","channels":[` +
		`{"name":"bus","verdict":"no","feasible":false,"utilisation":0.5,"void":[],"advice":["Wait\u001b[2J."],` +
		`"facts":[{"name":"rate","value":"fast"}],"bounds":[` +
		`{"name":"prompt","period_us":1000000,"deadline_us":1000,"latency_us":270.001,"jitter_us":0,"met":true},` +
		`{"name":"late","period_us":1000000,"deadline_us":1000,"latency_us":1000.001,"jitter_us":0,"met":false},` +
		`{"name":"lost","period_us":1000000,"deadline_us":1000000,"latency_us":null,"jitter_us":null,"met":false}],` +
		`"timeline":null}]}]}`
	var text strings.Builder
	if err := sample.WriteJSON(&text); err != nil {
		t.Fatal(err)
	}
	if got, err := json.Marshal(json.RawMessage(text.String())); err != nil || string(got) != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, got, want)
	}
}

func TestJSONHasTheFirstTimelinesAndCountsTheRest(t *testing.T) {
	const want = `"timeline":{"round_us":8000,"length_us":1000,"marks_us":[0],"spans":[{"lane":"commands",` +
		`"start_us":0.5,"length_us":2,"spare":true,"missed":false}]}`
	proof := timing.Proof{Timeline: &timing.Timeline{
		Length: time.Millisecond, Round: 8 * time.Millisecond, Marks: []time.Duration{0},
		Spans: []timing.Span{{Lane: "commands", Start: 500, Length: 2000, Spare: true}},
	}}
	report := timingreport.Report{Buses: []timingreport.Bus{{Proofs: slices.Repeat([]timing.Proof{proof}, 66)}}}
	var text strings.Builder
	if err := report.WriteJSON(&text); err != nil {
		t.Fatal(err)
	}
	got, err := json.Marshal(json.RawMessage(text.String()))
	n := strings.Count(string(got), want)
	if err != nil || n != 64 || !strings.Contains(string(got), `"warnings":["2 timelines are left out.`) {
		t.Errorf("%v, and %d timelines in %.600s", err, n, got)
	}
}

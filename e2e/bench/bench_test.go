package main

import (
	"maps"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
)

func TestMain(m *testing.M) { gatewaytest.Main(m) }

// TestEveryRowRuns judges no speed: a moment on a busy machine says nothing of it.
func TestEveryRowRuns(t *testing.T) {
	binary, err := filepath.Abs(gatewaytest.Binary(t))
	if err != nil {
		t.Fatal(err)
	}
	o := &options{OPCUANodes: 15000, Release: binary, programs: t.TempDir()} // building the release would take a minute
	for _, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			r := &run{TB: t, results: &results{}, options: o, length: 100 * time.Millisecond}
			row.measure(r)
			targets := 0
			for _, f := range r.figures {
				if f.target != nil {
					targets++
				}
				if f.values[0] < 0 {
					t.Errorf("%s is %v", f.name, f.values[0])
				}
			}
			if targets == 0 {
				t.Error("no figure has a target")
			}
			if len(r.curves) > 0 && !strings.Contains(string(plot(r.curves)), "cyclictest") {
				t.Error("the plot lacks its baseline")
			}
		})
	}
}

func TestMissesArePrintedAsMisses(t *testing.T) {
	var r results
	for _, value := range []float64{0, 1234.4, 0} {
		r.record("mostly", value, "×").atMost(1.25)
		r.record("ever", value, "").none()
		r.record("slow", value, "×").atLeast(50)
	}
	var out strings.Builder
	want := `| row | mostly | 0× | 0 to 1,234 | ≤1.25× | met (2 of 3 runs pass) |
| row | ever | 0 | 0 to 1,234 | none | **MISSED** (2 of 3 runs pass) |
| row | slow | 0× | 0 to 1,234 | ≥50× | **MISSED** (1 of 3 runs pass) |
`
	if met := r.print(&out, "row"); met || out.String() != want {
		t.Errorf("met is %v, with\n%s", met, &out)
	}
}

func TestTheSummaryHasTargetsAndFailedChecks(t *testing.T) {
	var r results
	for _, ours := range []float64{2, 3, 8} {
		r.compare("CPU", "the release", ours, 4, "%").atMost(0.6)
		r.record("detail", ours, "")
		r.record("sound", 0, "").check()
		r.record("holes", 1, "").check()
	}
	var out strings.Builder
	r.summarize(&out, "row")
	want := "| `row` | CPU, over the release | ≤0.6× | 0.750× (0.500–2): 3 against 4%, **missed** |\n" +
		"| `row` | holes | none | 1, **missed** |\n"
	if out.String() != want {
		t.Errorf("the summary is\n%s", &out)
	}
}

func TestHolesCountAndRepeatsDoNot(t *testing.T) {
	var c seqChecker
	c.takeBatch([]byte(`{"boot":"b","samples":[{"name":"a","quality":"good","seq":1},{"name":"b","quality":"good","seq":2},
		{"name":"a","quality":"good","seq":1},{"name":"a","quality":"stale","seq":4}]}`))
	if got := [...]int64{c.good.Load(), c.holes.Load(), c.goodVariables.Load()}; got != [...]int64{2, 3, 1} {
		t.Errorf("the good samples, holes and good variables are %v", got)
	}
}

func TestAMissedPollCountsAndALateOneDoesNot(t *testing.T) {
	for want, arrivals := range [][]int{{0, 20, 59, 60, 80}, {0, 21, 60, 80}} {
		var c pollCounter
		for _, ms := range arrivals {
			c.note(time.UnixMilli(int64(ms)))
		}
		if gap, missed := c.take(); gap != 39 || missed != float64(want) {
			t.Errorf("polls at %v ms have a gap of %v ms, and %v missed", arrivals, gap, missed)
		}
	}
}

func TestSkippedTicksCount(t *testing.T) {
	// Of 1,000 ticks, one is served 1,500 µs late, together with the two after it.
	var arrivals []time.Duration
	for i := range 1000 {
		switch at := time.Hour + time.Duration(i)*tick; i {
		case 500:
			arrivals = append(arrivals, at+1500*time.Microsecond)
		case 501, 502:
		default:
			arrivals = append(arrivals, at+20*time.Microsecond)
		}
	}
	want := histogram{20: 997, 300: 1, 900: 1, 1500: 1}
	for name, got := range map[string]histogram{
		"the device": latenessOf(arrivals, 20), "cyclictest": histogram{20: 997, 1500: 1}.withSkipped(),
	} {
		if !maps.Equal(got, want) {
			t.Errorf("%s has %v, want %v", name, got, want)
		}
	}
}

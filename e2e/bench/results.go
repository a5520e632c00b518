package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
)

// results are what the runs of one row have found.
type results struct {
	figures  []*figure
	curves   []*curve
	failures []string
}

// A figure is one quantity, with its value in each run.
type figure struct {
	name, unit string
	values     []float64
	target     *target
	// shown puts the figure in the summary. A ratio is shown with the two figures that it was made from.
	shown        bool
	ours, theirs *figure
}

// A target must be met by the median of the runs. A strict target must be met by every run.
type target struct {
	words  string
	met    func(value float64) bool
	strict bool
}

func (f *figure) show() { f.shown = true }

func (f *figure) atMost(limit float64) {
	f.target = &target{words: fmt.Sprint("≤", limit, f.unit), met: func(v float64) bool { return v <= limit }}
	f.show()
}

func (f *figure) atLeast(limit float64) {
	f.target = &target{words: fmt.Sprint("≥", limit, f.unit), met: func(v float64) bool { return v >= limit }}
	f.show()
}

func (f *figure) none() {
	f.check()
	f.show()
}

// check is none for a figure that only vouches for the others. The summary has it only if it is missed.
func (f *figure) check() {
	f.target = &target{words: "none", met: func(v float64) bool { return v == 0 }, strict: true}
}

// record adds this run's value of a figure. The unit starts with its space, if it takes one.
func (r *results) record(name string, value float64, unit string) *figure {
	i := slices.IndexFunc(r.figures, func(f *figure) bool { return f.name == name })
	if i < 0 {
		i, r.figures = len(r.figures), append(r.figures, &figure{name: name, unit: unit})
	}
	r.figures[i].values = append(r.figures[i].values, value)
	return r.figures[i]
}

// compare records a figure of the gateway, the same of a baseline, and their ratio, which it returns.
func (r *results) compare(name, baseline string, ours, theirs float64, unit string) *figure {
	ourFigure, theirFigure := r.record(name+", gateway", ours, unit), r.record(name+", "+baseline, theirs, unit)
	ratio := r.record(name+", over "+baseline, ours/theirs, "×")
	ratio.ours, ratio.theirs = ourFigure, theirFigure
	return ratio
}

func (f *figure) median() float64 {
	sorted := slices.Sorted(slices.Values(f.values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (f *figure) verdict() (words string, met bool) {
	if f.target == nil {
		return "", true
	}
	good := 0
	for _, value := range f.values {
		if f.target.met(value) {
			good++
		}
	}
	words, met = "met", good == len(f.values) || !f.target.strict && f.target.met(f.median())
	if !met {
		words = "**MISSED**"
	}
	return fmt.Sprintf("%s (%d of %d runs pass)", words, good, len(f.values)), met
}

const tableHead = "| Row | Figure | Median | Range | Target | Verdict |\n|---|---|---|---|---|---|\n"

// print writes lines of a Markdown table, and reports whether every run ended and every target was met.
func (r *results) print(out io.Writer, row string) (allMet bool) {
	allMet = len(r.failures) == 0
	for _, f := range r.figures {
		verdict, met := f.verdict()
		allMet = allMet && met
		var goal string
		if f.target != nil {
			goal = f.target.words
		}
		fmt.Fprintf(out, "| %s | %s | %s%s | %s to %s | %s | %s |\n", row, f.name, number(f.median()), f.unit,
			number(slices.Min(f.values)), number(slices.Max(f.values)), goal, verdict)
	}
	for _, failure := range r.failures {
		fmt.Fprintf(out, "| %s | %s | | | | **FAILED** |\n", row, strings.Join(strings.Fields(failure), " "))
	}
	return allMet
}

const summaryHead = "| Row | Figure | Target | Result |\n|---|---|---|---|\n"

// summarize writes the row's lines of the table in docs/operate/performance.md.
func (r *results) summarize(out io.Writer, row string) {
	for _, f := range r.figures {
		_, met := f.verdict()
		if !f.shown && met {
			continue
		}
		goal, result := "", number(f.median())+f.unit
		if f.target != nil {
			goal = f.target.words
		}
		if low, high := number(slices.Min(f.values)), number(slices.Max(f.values)); low != high {
			result += fmt.Sprintf(" (%s–%s)", low, high)
		}
		if f.ours != nil {
			result += fmt.Sprintf(": %s against %s%s", number(f.ours.median()), number(f.theirs.median()), f.ours.unit)
		}
		if !met {
			result += ", **missed**"
		}
		fmt.Fprintf(out, "| `%s` | %s | %s | %s |\n", row, f.name, goal, result)
	}
	if len(r.failures) > 0 {
		fmt.Fprintf(out, "| `%s` | runs that failed | none | %d, **missed** |\n", row, len(r.failures))
	}
}

// number gives at least three significant digits, with commas between thousands.
func number(v float64) string {
	decimals := 0
	if size := math.Abs(v); size < 100 && v != math.Trunc(v) {
		decimals = 2 - int(math.Floor(math.Log10(size)))
	}
	whole, fraction, pointed := strings.Cut(strconv.FormatFloat(v, 'f', decimals, 64), ".")
	for i := len(whole) - 3; i > 0 && whole[i-1] != '-'; i -= 3 {
		whole = whole[:i] + "," + whole[i:]
	}
	if pointed {
		return whole + "." + fraction
	}
	return whole
}

package timing

import (
	"fmt"
	"strings"
	"time"
)

// Format writes a time exactly, as a settings file takes it: 97.6us, 20ms, 1h.
func Format(d time.Duration) string {
	if d == Unbounded {
		return "no bound"
	}
	text := strings.Replace(d.String(), "µ", "u", 1)
	if d%time.Minute == 0 && d > 0 {
		text = strings.TrimSuffix(text, "0s")
	}
	if d%time.Hour == 0 && d > 0 {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// atMost formats an upper bound, without digits that nobody needs.
func atMost(d time.Duration) string {
	if d > time.Millisecond {
		d = roundUp(d, time.Microsecond)
	}
	return Format(d)
}

func roundUp(d, step time.Duration) time.Duration { return times(ceilDiv(d, step), step) }

// rungs are the round numbers of one decade, in tenths. Any set of them has a small common multiple.
var rungs = [...]int64{10, 12, 15, 20, 25, 30, 40, 50, 60, 80}

// roundAbove returns the least round number that is at least n.
func roundAbove(n int64) int64 {
	for decade := int64(1); decade < 1e17; decade *= 10 {
		for _, rung := range rungs {
			if tenths := rung * decade; tenths%10 == 0 && tenths/10 >= n {
				return tenths / 10
			}
		}
	}
	return n
}

// roundBelow returns the greatest round number that is at most n, or 1.
func roundBelow(n int64) int64 {
	below := int64(1)
	for decade := int64(1); decade <= n && decade < 1e17; decade *= 10 {
		for _, rung := range rungs {
			if tenths := rung * decade; tenths%10 == 0 && tenths/10 <= n {
				below = tenths / 10
			}
		}
	}
	return below
}

// roundTime returns the least round time that is at least d.
func roundTime(d time.Duration) time.Duration { return time.Duration(roundAbove(int64(d))) }

// some lists the first few names, and counts the rest.
func some(names []string) string {
	const most = 6
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most-1], ", "), len(names)-most+1)
	}
	return strings.Join(names, ", ")
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// changes words the edits that turn one list of tasks into another.
func changes(was, now []Task) string {
	type edit struct {
		key      string
		from, to time.Duration
	}
	var edits []edit
	names := map[edit][]string{}
	enter := func(e edit, name string) {
		if e.from == e.to {
			return
		}
		if names[e] == nil {
			edits = append(edits, e)
		}
		names[e] = append(names[e], name)
	}
	withPeriod := map[time.Duration]int{}
	for i, task := range was {
		withPeriod[task.Period]++
		enter(edit{"period", task.Period, now[i].Period}, task.Name)
		enter(edit{"deadline", task.Deadline, now[i].Deadline}, task.Name)
	}
	clauses := make([]string, len(edits))
	for i, e := range edits {
		const longList = 12
		if n := len(names[e]); n > longList && e.key == "period" && n == withPeriod[e.from] {
			clauses[i] = fmt.Sprintf("every period of %s to %s (%s)", Format(e.from), Format(e.to), some(names[e]))
		} else {
			clauses[i] = fmt.Sprintf("the %s of %s from %s to %s", e.key, strings.Join(names[e], ", "), Format(e.from), Format(e.to))
		}
	}
	return "Change " + strings.Join(clauses, "; ") + "."
}

package text

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
)

// planText plans a device whose keys are given in YAML's flow style.
func planText(keys string) (*device, error) {
	var d deviceSettings
	if err := settings.Parse("{name: dev, "+strings.Join(strings.Fields(keys), " ")+"}", &d); err != nil {
		return nil, err
	}
	var problems core.Problems
	return planDevice(&core.Plan{}, &d, &problems), problems.Err()
}

// A rig runs a session in virtual time. It is the session's host and port, and plays the device.
type rig struct {
	*session
	t   testing.TB
	now core.Instant
	// respond is the device. It calls say.
	respond  func(request string)
	arrivals []arrival
	blocked  bool

	requests, discards []string
	readings           map[string][]string // by variable: a value, or "bad: " and the reason
	lostReason         string
	warnings           map[string]bool
}

type arrival struct {
	at   core.Instant
	data string
}

func newRig(t testing.TB, keys string) *rig {
	t.Helper()
	d, err := planText("port: /dev/null, baud: 1000000, " + keys)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, now: 1, respond: func(string) {}, readings: map[string][]string{}, warnings: map[string]bool{}}
	r.session = newSession(d, r, r, r.now, history{})
	return r
}

// say makes bytes arrive after a delay.
func (r *rig) say(delay time.Duration, data string) {
	r.arrivals = append(r.arrivals, arrival{r.now.Add(delay), data})
	slices.SortStableFunc(r.arrivals, func(a, b arrival) int { return int(a.at.Sub(b.at).Milliseconds()) })
}

// answers makes the device answer at once from a table.
func (r *rig) answers(table map[string]string) {
	r.respond = func(request string) { r.say(time.Millisecond, table[request]) }
}

func (r *rig) run(d time.Duration) {
	for end := r.now.Add(d); r.now < end && r.err == nil; {
		next := min(r.step(r.now), end)
		if len(r.arrivals) > 0 {
			next = min(next, r.arrivals[0].at)
		}
		r.now = max(next, r.now+1)
		for len(r.arrivals) > 0 && r.arrivals[0].at <= r.now {
			if data := r.arrivals[0].data; data != "" {
				r.receive(r.now, chunk{data: []byte(data)})
			}
			r.arrivals = r.arrivals[1:]
		}
	}
}

// execute runs a command on the variable or method of that name. It expires after 5 s.
func (r *rig) execute(op core.Op, name string, value core.Value) core.Result {
	command := &core.Command{Op: op, Value: value, Expires: r.now.Add(5 * time.Second)}
	if op == core.Call {
		command.Method = r.AllMethods[slices.IndexFunc(r.AllMethods, func(m *core.Method) bool { return m.Name == name })]
	} else {
		named := func(v *core.Variable) bool { return v.Name == name }
		command.Variable = r.AllVariables[slices.IndexFunc(r.AllVariables, named)]
	}
	j, err := r.newJob(command)
	if err != nil {
		return core.Result{Outcome: core.Rejected, Reason: err.Error()}
	}
	r.submit(j)
	for len(j.done) == 0 {
		r.run(10 * time.Millisecond)
		if r.err != nil {
			r.close(r.now, r.err.Error())
		}
	}
	return <-j.done
}

// expect checks a variable's readings, without those that repeat the one before.
func (r *rig) expect(name string, want ...string) {
	r.t.Helper()
	if got := slices.Compact(slices.Clone(r.readings[name])); !slices.Equal(got, want) {
		r.t.Errorf("%s was %q, want %q; discarded: %q", name, got, want, slices.Compact(r.discards))
	}
}

func (r *rig) expectDiscard(cause string) {
	r.t.Helper()
	if !slices.ContainsFunc(r.discards, func(got string) bool { return strings.Contains(got, cause) }) {
		r.t.Errorf("nothing was discarded for %q, only %q", cause, r.discards)
	}
}

func (r *rig) timesSent(request string) int {
	return len(slices.DeleteFunc(slices.Clone(r.requests), func(sent string) bool { return sent != request }))
}

func (r *rig) write(wire []byte) error {
	request := strings.TrimRight(string(wire), lineEnds)
	r.requests = append(r.requests, request)
	r.respond(request)
	return nil
}

func (r *rig) stuck() bool { return r.blocked }

func show(v core.Value) string { return spelling{}.spell(v, "") }

func (r *rig) Put(v *core.Variable, raw core.Value, _ core.Instant) {
	r.readings[v.Name] = append(r.readings[v.Name], show(raw))
}

func (r *rig) Bad(v *core.Variable, reason string, _ core.Instant) {
	r.readings[v.Name] = append(r.readings[v.Name], fmt.Sprint("bad: ", reason))
}

func (r *rig) Discard(_ *core.Device, _ []byte, cause string, _ core.Instant) {
	r.discards = append(r.discards, cause)
}

func (r *rig) Stale(*core.Variable, string)                   {}
func (r *rig) Trace(*core.Device, bool, []byte, core.Instant) {}
func (r *rig) Link(_ *core.Device, reason string)             { r.lostReason = reason }
func (r *rig) Warn(_ *core.Device, text string, active bool)  { r.warnings[text] = active }

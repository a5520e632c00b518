package text

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// A memoryHandover is a core.Handover for one device.
type memoryHandover struct {
	core.Handover
	state []byte
}

func (s *memoryHandover) SaveState(_ *core.Device, state []byte) { s.state = state }
func (s *memoryHandover) SavedState(*core.Device) ([]byte, bool) { return s.state, true }

// The device answers the old process's request at once after the reload, and is then slow with the new one's.
func TestARequestFromBeforeAReloadIsStillAwaited(t *testing.T) {
	handover := new(memoryHandover)
	old := newRig(t, meter)
	old.answers(meterAnswers)
	old.run(5 * time.Second)
	old.answers(nil)
	old.run(500 * time.Millisecond)
	(&runner{device: old.device, handover: handover}).save(old.session)

	r := newRig(t, meter)
	next := &runner{device: r.device, handover: handover}
	next.inherit(old.now)
	r.now = old.now
	r.session = newSession(r.device, r, r, r.now, next.historyAt(r.now))
	r.say(10*time.Millisecond, "5\r\n")
	freeAt := r.now.Add(2500 * time.Millisecond)
	r.respond = func(request string) {
		freeAt = max(freeAt, r.now).Add(10 * time.Millisecond)
		r.say(freeAt.Sub(r.now), meterAnswers[request])
	}
	r.run(20 * time.Second)
	r.expect("volts", "230")
	r.expect("amps", "5")
}

// A reloadRig is a rig whose session can be replaced as a reload does it, while the device carries on.
type reloadRig struct {
	*rig
	runner *runner
	// greeting is what the device sends to each new connection.
	greeting string
	// work is how long the device takes for each request. It answers in order.
	work   func() time.Duration
	freeAt core.Instant
}

func newReloadRig(t *testing.T, keys, greeting string, answers map[string]string) *reloadRig {
	r := &reloadRig{rig: newRig(t, keys), greeting: greeting, work: func() time.Duration { return 5 * time.Millisecond }}
	r.respond = func(request string) {
		r.freeAt = max(r.freeAt, r.now).Add(r.work())
		r.say(r.freeAt.Sub(r.now), answers[request])
	}
	r.start(keys, new(memoryHandover))
	r.run(20 * time.Second)
	return r
}

func (r *reloadRig) start(keys string, handover core.Handover) {
	r.runner = &runner{device: newRig(r.t, keys).device, handover: handover}
	r.runner.inherit(r.now)
	r.session = newSession(r.runner.device, r.rig, r.rig, r.now, r.runner.historyAt(r.now))
	r.freeAt = max(r.freeAt, r.now).Add(time.Millisecond)
	r.say(r.freeAt.Sub(r.now), r.greeting)
}

// reload drains the session and starts another. With losesAnswer, an answer that is still owed never comes.
func (r *reloadRig) reload(keys string, losesAnswer bool) {
	r.draining = true
	for stopBy := r.now.Add(200 * time.Millisecond); r.current != nil && r.now < stopBy; {
		r.run(time.Millisecond)
	}
	r.runner.save(r.session)
	if losesAnswer {
		r.arrivals = nil
	}
	r.start(keys, r.runner.handover)
}

// untilValue returns how long it takes until the variable has a new reading.
func (r *reloadRig) untilValue(name string) time.Duration {
	began, before := r.now, len(r.readings[name])
	for len(r.readings[name]) == before && r.now.Sub(began) < time.Minute {
		r.run(time.Millisecond)
	}
	return r.now.Sub(began)
}

func (r *reloadRig) runUntilSent(request string) {
	for before := r.timesSent(request); r.timesSent(request) == before; {
		r.run(time.Millisecond)
	}
}

const labelledMeter = `variables: [{name: volts, type: float64, request: "V?", pattern: '^V=(.*)', period: 200ms},
	{name: amps, type: float64, request: "A?", pattern: '^A=(.*)', period: 200ms}]`

var (
	labelledAnswers = map[string]string{"V?": "V=230\r\n", "A?": "A=5\r\n"}
	setupAnswers    = map[string]string{"V?": "230\r\n", "A?": "5\r\n", "*OPC?": "1\r\n"}
)

func TestAReloadNeedsNoWaitForQuiet(t *testing.T) {
	for name, c := range map[string]struct {
		keys, greeting string
		answers        map[string]string
	}{
		"plain":                            {meter, "", meterAnswers},
		"an unanswered setup line":         {"setup: [REM], " + meter, "", setupAnswers},
		"a setup line with a number":       {`setup: [REM, "*OPC?"], ` + meter, "", setupAnswers},
		"a greeting that looks like volts": {meter, "2024\r\n", meterAnswers},
		"lines to ignore":                  {"ignore_pattern: BUSY, " + labelledMeter, "", labelledAnswers},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReloadRig(t, c.keys, c.greeting, c.answers)
			for range 3 {
				r.runUntilSent("A?")
				r.reload(c.keys, true)
				if took := r.untilValue("volts"); took > 250*time.Millisecond {
					t.Errorf("the first value came after %v", took)
				}
			}
			r.run(time.Second)
			r.expect("volts", "230")
			r.expect("amps", "5")
		})
	}
}

func TestAReloadWaitsForASlowAnswerOnlyIfItCouldBeMistaken(t *testing.T) {
	for _, c := range []struct {
		keys               string
		answers            map[string]string
		losesAnswer, waits bool
	}{
		{meter, meterAnswers, false, false},
		{meter, meterAnswers, true, true},
		{labelledMeter, labelledAnswers, false, false},
		{labelledMeter, labelledAnswers, true, false},
	} {
		r := newReloadRig(t, c.keys, "", c.answers)
		r.work = func() time.Duration { return 300 * time.Millisecond }
		r.runUntilSent("A?")
		r.reload(c.keys, c.losesAnswer)
		const threeAnswers = 800 * time.Millisecond // the rest of the open one, the probe's and the poll's
		if took := r.untilValue("volts"); took > r.lateLimit != c.waits || took > threeAnswers != c.waits {
			t.Errorf("%+v: the first value came after %v", c, took)
		}
		r.run(2 * time.Second)
		r.expect("volts", "230")
		r.expect("amps", "5")
	}
}

func TestAReloadWaitsForQuietWhenTheOpeningCannotBeCounted(t *testing.T) {
	withBarcode := strings.Replace(meter, "[", "[{name: barcode, type: string, pattern: '^#(.*)'}, ", 1)
	for name, c := range map[string]struct {
		before, after string
		disturb       func(r *reloadRig)
	}{
		"a new setup line": {meter, `setup: ["*OPC?"], ` + meter, func(*reloadRig) {}},
		"the end of an unasked line": {withBarcode, withBarcode, func(r *reloadRig) {
			r.say(time.Millisecond, "333931\r\n")
		}},
		"a successor that died": {meter, meter, func(r *reloadRig) {
			r.run(time.Millisecond)
			r.start(meter, r.runner.handover)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReloadRig(t, c.before, "", setupAnswers)
			r.reload(c.after, false)
			r.work = func() time.Duration { return 150 * time.Millisecond }
			c.disturb(r)
			if took := r.untilValue("volts"); took < r.Timeout {
				t.Errorf("the first value came after %v", took)
			}
			r.run(5 * time.Second)
			r.expect("volts", "230")
			r.expect("amps", "5")
		})
	}
}

func TestNoReloadGivesAnAnswerToAnotherRequest(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		keys := []string{"", "setup: [REM], ", `setup: ["*OPC?"], `}[seed%3] + meter
		r := newReloadRig(t, keys, []string{"", "2024\r\n"}[seed%2], setupAnswers)
		r.work = func() time.Duration {
			longest := []int{20, 20, 20, 20, 400, 400, 900, 1500}[random.IntN(8)]
			return time.Duration(1+random.IntN(longest)) * time.Millisecond
		}
		for range 20 {
			r.reload(keys, random.IntN(2) == 0)
			r.run(time.Duration(random.IntN(8000)) * time.Millisecond)
		}
		r.expect("volts", "230")
		r.expect("amps", "5")
	}
}

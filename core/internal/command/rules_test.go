package command

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// The model meets the same cases in every run, unless -rapid.seed says otherwise.
func init() { _ = flag.Set("rapid.seed", "1") }

// TestTheRulesForWrites sends writes through the real dispatcher, bus host and arbiter, while
// the device stalls, the disk fails, processes die and the configuration is reloaded. It checks
// the rules of docs/use/commands.md on everything that leaves for the device.
// For a longer search, add -rapid.checks 2000.
func TestTheRulesForWrites(t *testing.T) {
	configs, folder := rigConfigs(t), t.TempDir()
	seen := map[string]int{}
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			setClock()
			m := &model{t: t, newestSent: map[string]int{}, ranWith: map[string]int{}, seen: seen}
			m.rig = newGatewayRig(t, configs, filepath.Join(folder, "state"), m)
			defer m.rig.close()
			t.Repeat(map[string]func(*rapid.T){
				"write": m.write, "write again": m.write, "stall under a write": m.stallUnderWrite,
				"wait": m.wait, "device": m.changeDevice, "source": m.changeSource,
				"disk": m.changeDisk, "restart": m.restart, "reload": m.reload,
			})
			m.checkAtRest()
		})
	})
	for _, event := range []string{
		"ok", "timeout", "superseded", "expired", "resent", "repeated id", "follower", "fallback", "only in the log",
	} {
		if seen[event] == 0 && !t.Failed() {
			t.Errorf("no run had the event %q: %v", event, seen)
		}
	}
	t.Log(seen)
}

// A write is what the model knows of one command. Its value is its place in the order
// of arrival, counted from 1, so a greater value is always a newer write.
type write struct {
	value    int
	path, id string
	urgent   bool
	deadline time.Time
	request  uplink.Request

	heldBack        bool // its uplink passed it on late
	resultMayBeLost bool // its result may have died with a process
	outlivedProcess bool // the uplink process that took it has ended
	journaled       bool
	sent            bool
	results         []api.Result
}

// A model chooses what happens to the rig, and knows what the device and the senders may then see.
type model struct {
	t   *rapid.T
	rig *gatewayRig

	mutex  sync.Mutex // guards writes, to which the dispatcher's goroutine adds results
	writes []*write
	held   *write // has arrived, and is not yet submitted

	newestSent map[string]int // by path
	ranWith    map[string]int // the value that was sent, by path and id
	// unrecorded lists the keys of ranWith that were sent since the journal began to fail.
	unrecorded []string
	seen       map[string]int // how often each kind of event came up, over all runs
}

func (m *model) write(t *rapid.T) {
	for range rapid.IntRange(1, 4).Draw(t, "count") {
		w := m.newWrite(t)
		if m.held == nil && rapid.IntRange(0, 9).Draw(t, "hold") == 9 {
			m.held, w.heldBack, w.request.Arrived = w, true, time.Now()
		} else {
			m.rig.dispatcher.Submit(w.request, m.answerFor(w.request))
		}
		m.rig.pass(time.Millisecond)
	}
}

func (m *model) newWrite(t *rapid.T) *write {
	w := &write{
		path:     rapid.SampledFrom([]string{"d/valve", "d/pump"}).Draw(t, "path"),
		id:       rapid.SampledFrom([]string{"", "", "", "", "", "a", "b", "c"}).Draw(t, "id"),
		urgent:   rapid.IntRange(0, 3).Draw(t, "urgency") == 3,
		deadline: time.Now().Add(defaultLifetime),
	}
	lifetime := drawMilliseconds(t, "lifetime", 0, 0, 10, 100, 700, 7000)
	m.mutex.Lock()
	defer m.mutex.Unlock()
	w.value = len(m.writes) + 1
	payload := map[string]any{"value": w.value, "id": w.id, "urgent": w.urgent}
	if lifetime != 0 {
		w.deadline = time.Now().Add(lifetime)
		payload["expires"] = w.deadline
	}
	w.request = uplink.Request{
		Op: core.Set, Path: w.path, Payload: encode(payload), Origin: "test", Reply: strconv.Itoa(w.value),
	}
	m.writes = append(m.writes, w)
	return w
}

func drawMilliseconds(t *rapid.T, label string, choices ...int) time.Duration {
	return time.Duration(rapid.SampledFrom(choices).Draw(t, label)) * time.Millisecond
}

// answerFor finds a write by its request's reply subject, as an uplink does after a restart.
func (m *model) answerFor(request uplink.Request) func([]byte) {
	value, _ := strconv.Atoi(request.Reply)
	return func(payload []byte) {
		var result api.Result
		_ = json.Unmarshal(payload, &result) // an empty status fails checkResult
		m.mutex.Lock()
		defer m.mutex.Unlock()
		m.writes[value-1].results = append(m.writes[value-1].results, result)
	}
}

func (m *model) submitHeld() {
	if m.held != nil {
		m.rig.dispatcher.Submit(m.held.request, m.answerFor(m.held.request))
		m.held = nil
	}
}

func (m *model) wait(t *rapid.T) {
	m.rig.pass(drawMilliseconds(t, "time", 15, 60, 350, 1200))
	m.submitHeld()
}

func (m *model) changeDevice(t *rapid.T) { m.rig.deviceStalled = rapid.Bool().Draw(t, "stalled") }

// stallUnderWrite stalls the device just as a write leaves, and sends more writes some time later.
func (m *model) stallUnderWrite(t *rapid.T) {
	m.rig.deviceStalled, m.rig.stallOnWrite = false, true
	m.write(t)
	m.rig.pass(drawMilliseconds(t, "time", 50, 250, 500))
	m.write(t)
}

func (m *model) changeSource(t *rapid.T) {
	m.rig.level++
	m.rig.sourceSilent = rapid.IntRange(0, 2).Draw(t, "silence") == 2
	m.rig.pass(pollPeriod)
}

func (m *model) changeDisk(t *rapid.T) {
	switch rapid.SampledFrom([]string{"sound", "slow", "hung", "full", "deleted"}).Draw(t, "disk") {
	case "sound":
		m.rig.disk.repair()
	case "slow":
		m.rig.disk.set(maxDiskWait/2, nil)
	case "hung":
		m.rig.disk.hang()
	case "full":
		m.rig.disk.set(0, syscall.ENOSPC)
	case "deleted":
		m.rig.disk.repair()
		m.rig.pass(maxDiskWait)
		m.noteJournal()
		if err := os.RemoveAll(m.rig.stateDir); err != nil {
			t.Fatal(err)
		}
		m.rig.pass(checkInterval)
	}
}

func (m *model) restart(t *rapid.T) {
	switch rapid.SampledFrom([]string{"field", "uplink", "uplink in good order", "gateway"}).Draw(t, "process") {
	case "field":
		m.rig.restartField()
	case "uplink":
		m.endUplink(m.rig.kill)
		m.rig.startUplink()
	case "uplink in good order":
		m.endUplink(m.rig.stopUplink)
		m.rig.startUplink()
	case "gateway":
		m.endUplink(m.rig.kill)
		for _, w := range m.writes {
			w.resultMayBeLost = true
		}
		m.rig.startGateway()
	}
}

func (m *model) reload(t *rapid.T) {
	changed := rapid.SampledFrom([]string{"", "d", "s"}).Draw(t, "changed bus")
	if rapid.Bool().Draw(t, "the uplink process dies meanwhile") {
		m.endUplink(m.rig.kill)
		m.rig.startUplink(m.rig.reloadField(changed)...)
		return
	}
	m.rig.awaitIdleDispatcher()
	m.rig.reloadField(changed)
	m.rig.dispatcher.Reconfigure(m.rig.config, m.rig.buses())
}

// endUplink ends the uplink process, and allows for what the manual says may be lost with it.
func (m *model) endUplink(end func()) {
	m.submitHeld()
	m.rig.awaitIdleDispatcher()
	if len(m.rig.warnings.List()) == 0 {
		m.unrecorded = nil // the journal has caught up
	}
	end()
	for _, key := range m.unrecorded {
		delete(m.ranWith, key)
	}
	m.unrecorded = nil
	for _, w := range m.writes {
		w.outlivedProcess = true
		// Only the first command with an id is noted in shared memory, and not those that wait for its result.
		w.resultMayBeLost = w.resultMayBeLost || w.id != "" && m.sharesID(w)
	}
}

func (m *model) sharesID(w *write) bool {
	return slices.ContainsFunc(m.writes, func(o *write) bool { return o != w && o.path == w.path && o.id == w.id })
}

// transmitted checks a write at the moment that it leaves for the device.
func (m *model) transmitted(path string, value int, again bool) {
	if again {
		m.seen["resent"]++
	}
	if path == "d/copy" && value == 0 {
		m.seen["fallback"]++
		return
	}
	if newest := m.newestSent[path]; value < newest {
		m.t.Fatalf("%s: write %d was sent after the newer write %d", path, value, newest)
	}
	m.newestSent[path] = value
	if path == "d/copy" {
		m.seen["follower"]++
		return
	}
	w := m.writes[value-1]
	if late := time.Since(w.deadline); late > 0 {
		m.t.Fatalf("write %d was sent %v after it had expired", value, late)
	}
	if again {
		return
	}
	key := w.path + " " + w.id
	if first, ran := m.ranWith[key]; w.sent || ran {
		m.t.Fatalf("write %d with the id %q was started after write %d", value, w.id, first)
	}
	w.sent = true
	if w.id != "" {
		m.ranWith[key] = value
	}
	m.noteJournal()
	if w.journaled {
		return
	}
	if m.rig.log.Count(fmt.Sprintf(`"value":"%d","message":%q`, value, unrecorded)) != 1 {
		m.t.Fatalf("write %d left without a record in the journal or the log", value)
	}
	m.seen["only in the log"]++
	if w.outlivedProcess {
		delete(m.ranWith, key) // its id was only in the memory of that process
	} else {
		m.unrecorded = append(m.unrecorded, key)
	}
}

// noteJournal marks the writes that are in the journal's file now.
func (m *model) noteJournal() {
	journal, _ := os.ReadFile(filepath.Join(m.rig.stateDir, "commands.jsonl")) // a missing file holds nothing
	for _, match := range recordedValue.FindAllSubmatch(journal, -1) {
		value, _ := strconv.Atoi(string(match[1]))
		m.writes[value-1].journaled = true
	}
}

var recordedValue = regexp.MustCompile(`"origin":"test",(?:"id":"\w",)?"value":(\d+)`)

// checkAtRest ends every fault, lets all work finish, and checks the results.
func (m *model) checkAtRest() {
	m.submitHeld()
	m.rig.disk.repair()
	m.rig.deviceStalled, m.rig.stallOnWrite, m.rig.sourceSilent = false, false, false
	m.rig.pass(8 * time.Second)
	if m.rig.deviceHolds["d/copy"] != m.rig.level {
		m.t.Fatalf("the follower's device holds %d, and its source says %d", m.rig.deviceHolds["d/copy"], m.rig.level)
	}
	if raised := m.rig.warnings.List(); len(raised) > 0 {
		m.t.Fatalf("a warning outlasts its fault: %q", raised)
	}
	for _, w := range m.writes {
		if len(w.results) > 1 || len(w.results) == 0 && !w.resultMayBeLost {
			m.t.Fatalf("write %d has the results %+v", w.value, w.results)
		}
		if w.id != "" && !w.sent && m.sharesID(w) { // its result may be another write's
			m.seen["repeated id"]++
		} else if len(w.results) == 1 {
			m.checkResult(w, w.results[0])
		}
	}
}

func (m *model) checkResult(w *write, result api.Result) {
	m.seen[result.Status]++
	if result.Status != "timeout" && w.sent != (result.Status == "ok") {
		m.t.Fatalf("write %d has the result %+v, but sent is %v", w.value, result, w.sent)
	}
	if strings.HasPrefix(result.Reason, "expired") {
		m.seen["expired"]++
	}
	if result.Reason != reasonSuperseded {
		return
	}
	m.seen["superseded"]++
	overtakes := func(newer *write) bool {
		ahead := newer.urgent && !w.urgent || newer.urgent == w.urgent && newer.deadline.Before(w.deadline)
		return newer.path == w.path && (ahead || w.heldBack)
	}
	if !slices.ContainsFunc(m.writes[w.value:], overtakes) {
		m.t.Fatalf("write %d was superseded, although no newer write overtook it", w.value)
	}
}

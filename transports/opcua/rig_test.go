package opcua

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopcua/opcua/ua"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
	"github.com/fieldbridge/fieldbridge/internal/uaclient"
	"github.com/fieldbridge/fieldbridge/transports/opcua/internal/simserver"
)

// stateDir is shared by the tests, because making an RSA key is slow.
var stateDir string

func TestMain(m *testing.M) {
	var err error
	stateDir, err = os.MkdirTemp("", "opcua")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(stateDir)
	m.Run()
}

var identities sync.Mutex

func identity(t *testing.T, name string) *uaclient.Identity {
	t.Helper()
	identities.Lock()
	defer identities.Unlock()
	kept, err := uaclient.LoadOrCreateIdentity(stateDir, name)
	if err != nil {
		t.Fatal(err)
	}
	return kept
}

// A recorder is a core.SourceHost that keeps each variable's state as text, such as "good 7" or "bad BadSensorFailure".
type recorder struct {
	mutex    sync.Mutex
	states   map[string]string
	times    map[string]core.Instant
	history  []string // of "name state"
	units    []unit
	link     string // "online", or why the device is lost
	warnings map[string]bool
}

func (h *recorder) set(v *core.Variable, state string, at core.Instant) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.states[v.Name], h.times[v.Name], h.history = state, at, append(h.history, v.Name+" "+state)
}

func (h *recorder) Put(v *core.Variable, raw core.Value, at core.Instant) {
	switch raw, err := v.Conform(raw); {
	case err != nil:
		h.Bad(v, err.Error(), at)
	case raw.Kind == core.KindString || raw.Kind == core.KindBytes:
		h.set(v, fmt.Sprintf("good %q", raw.Data), at)
	default:
		h.set(v, fmt.Sprint("good ", raw.Float()), at)
	}
}

func (h *recorder) Bad(v *core.Variable, reason string, at core.Instant) { h.set(v, "bad "+reason, at) }
func (h *recorder) Stale(v *core.Variable, reason string)                { h.set(v, "stale "+reason, 0) }
func (h *recorder) Trace(*core.Device, bool, []byte, core.Instant)       {}
func (h *recorder) Discard(*core.Device, []byte, string, core.Instant)   {}

// A unit is a part of the history that was reported together, and the variables' times after it.
type unit struct {
	history []string
	times   map[string]core.Instant
}

// Together is what together.Report looks for.
func (h *recorder) Together(report func(core.Table)) {
	h.mutex.Lock()
	start := len(h.history)
	h.mutex.Unlock()
	report(h)
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.units = append(h.units, unit{slices.Clone(h.history[start:]), maps.Clone(h.times)})
}

func (h *recorder) Link(d *core.Device, lostReason string) {
	h.mutex.Lock()
	h.link = cmp.Or(lostReason, "online")
	h.mutex.Unlock()
	for _, v := range d.AllVariables {
		if lostReason != "" {
			h.Stale(v, lostReason)
		}
	}
}

func (h *recorder) Warn(_ *core.Device, text string, active bool) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.warnings[text] = active
	maps.DeleteFunc(h.warnings, func(_ string, active bool) bool { return !active })
}

// A rig is a source with one device, and a server that a test can make unfriendly.
type rig struct {
	*recorder
	t       *testing.T
	address string
	server  *simserver.Server
	// tamper, if set, takes the server's place. It calls answer for the usual response.
	tamper func(request ua.Request, answer func() ua.Response) ua.Response
	device *devicePlan
	source *source
	stop   func()

	requests []ua.Request // guarded by the recorder's mutex
}

const plantNamespace = "urn:plant"

func newRig(t *testing.T, nodes ...*simserver.Node) *rig {
	t.Parallel()
	r := &rig{t: t, address: testenv.FreeAddress(t), recorder: &recorder{
		states: map[string]string{}, times: map[string]core.Instant{}, warnings: map[string]bool{},
	}}
	r.setServer([]string{plantNamespace}, nodes...)
	t.Cleanup(func() {
		r.server.Close()
		if t.Failed() {
			r.locked(func() { t.Logf("link: %s\nstates: %v\nwarnings: %v", r.link, r.states, r.warnings) })
		}
	})
	return r
}

func (r *rig) setServer(namespaces []string, nodes ...*simserver.Node) {
	r.server = &simserver.Server{
		Namespaces: append([]string{"http://opcfoundation.org/UA/"}, namespaces...), Nodes: nodes,
		Intercept: func(request ua.Request, answer func() ua.Response) ua.Response {
			r.locked(func() { r.requests = append(r.requests, request) })
			if r.tamper != nil {
				return r.tamper(request, answer)
			}
			return answer()
		},
	}
}

func (r *rig) locked(do func()) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	do()
}

func (r *rig) listen() {
	r.t.Helper()
	if err := r.server.Listen(r.address); err != nil {
		r.t.Fatal(err)
	}
}

// cut ends every connection to the server.
func (r *rig) cut() {
	r.server.Close()
	r.listen()
}

// planOf plans a bus with one device. In the device's settings, @x stands for the id of the node x.
func planOf(t *testing.T, device string) (*core.Plan, *devicePlan, core.Problems) {
	t.Helper()
	bus, problems := new(busSettings), core.Problems{}
	device = strings.NewReplacer("@", "nsu="+plantNamespace+";s=", "\t", " ").Replace(device)
	if err := settings.Parse("{name: plcs, type: opcua, devices: [{name: plc, "+device+"}]}", bus); err != nil {
		t.Fatal(err)
	}
	plan, devices := bus.plan(&problems)
	plan.StateDir = stateDir
	return plan, devices[0], problems
}

// plan gives the device no security and a long timeout, unless the settings say otherwise.
func (r *rig) plan(device string) *core.Plan {
	r.t.Helper()
	for key, value := range map[string]string{"security:": " none, ", "timeout:": " 1m, "} {
		if !strings.Contains(device, key) {
			device = key + value + device
		}
	}
	plan, planned, problems := planOf(r.t, fmt.Sprintf(`url: "opc.tcp://%s", period: 50ms, %s`, r.address, device))
	if err := problems.Err(); err != nil {
		r.t.Fatal(err)
	}
	r.device, planned.retryInterval = planned, 0
	return plan
}

func (r *rig) run() {
	ctx, cancel := context.WithCancel(context.Background())
	r.source = newSource([]*devicePlan{r.device}, r.recorder)
	var running sync.WaitGroup
	running.Go(func() { _ = r.source.Run(ctx) })
	r.stop = func() {
		cancel()
		running.Wait()
	}
	r.t.Cleanup(r.stop)
}

func (r *rig) start(device string) {
	r.t.Helper()
	r.plan(device)
	r.listen()
	r.run()
}

func (r *rig) eventually(what string, done func() bool) {
	r.t.Helper()
	testenv.Eventually(r.t, what, func() (is bool) {
		r.locked(func() { is = done() })
		return is
	})
}

// await waits until a variable is in a state.
func (r *rig) await(name, state string) {
	r.t.Helper()
	r.eventually(name+" to be "+state, func() bool { return r.states[name] == state })
}

// awaitPast waits until a variable has been in a state, however briefly.
func (r *rig) awaitPast(nameAndState string) {
	r.t.Helper()
	r.eventually(nameAndState+" in the history", func() bool { return slices.Contains(r.history, nameAndState) })
}

func (r *rig) awaitLink(part string) {
	r.t.Helper()
	r.eventually("the link to say "+part, func() bool { return strings.Contains(r.link, part) })
}

func (r *rig) awaitWarning(part string) {
	r.t.Helper()
	r.eventually("the warning "+part, func() bool {
		return strings.Contains(strings.Join(slices.Collect(maps.Keys(r.warnings)), "\n"), part)
	})
}

func (r *rig) wantNever(prefix string) {
	r.t.Helper()
	r.locked(func() {
		if i := slices.IndexFunc(r.history, func(e string) bool { return strings.HasPrefix(e, prefix) }); i >= 0 {
			r.t.Errorf("got %s", r.history[i])
		}
	})
}

// sent returns the requests of one type that the server has received.
func sent[R ua.Request](r *rig) (found []R) {
	r.locked(func() {
		for _, request := range r.requests {
			if typed, ok := request.(R); ok {
				found = append(found, typed)
			}
		}
	})
	return found
}

// command returns a command to the variable or method of that name.
func (r *rig) command(op core.Op, name string, value core.Value) *core.Command {
	c := &core.Command{Op: op, Device: &r.device.Device, Value: value, Expires: core.Now().Add(testenv.Patience)}
	for _, v := range r.device.AllVariables {
		if v.Name == name {
			c.Variable = v
		}
	}
	for _, m := range r.device.AllMethods {
		if m.Name == name {
			c.Method = m
		}
	}
	return c
}

func (r *rig) want(command *core.Command, outcome core.Outcome, reason string) core.Value {
	r.t.Helper()
	result := r.source.Execute(r.t.Context(), command)
	if result.Outcome != outcome || result.Reason != reason {
		r.t.Errorf("%s: got %s %q, want %s %q", command.Op, result.Outcome, result.Reason, outcome, reason)
	}
	return result.Value
}

// A cell is a node whose value and status a test can set.
type cell struct {
	simserver.Node
	content atomic.Pointer[ua.DataValue]
}

func newCell(name string, value any) *cell {
	c, variant := new(cell), ua.MustVariant(value)
	c.set(value, ua.StatusGood)
	c.Node = simserver.Node{
		ID: ua.NewStringNodeID(1, name), Type: variant.Type(), Array: variant.Has(ua.VariantArrayValues),
		Read: func(string) *ua.DataValue { return new(*c.content.Load()) },
		Write: func(_ string, written *ua.Variant) ua.StatusCode {
			c.set(written.Value(), ua.StatusGood)
			return ua.StatusGood
		},
	}
	return c
}

func (c *cell) set(value any, status ua.StatusCode) {
	c.content.Store(&ua.DataValue{Value: ua.MustVariant(value), Status: status, SourceTimestamp: time.Unix(1e9, 0)})
}

func constant(name string, value any) *simserver.Node { return &newCell(name, value).Node }

func standardNode(number uint32, value any) *simserver.Node {
	node := constant("", value)
	node.ID = uaclient.StandardNode(number)
	return node
}

// oneVariable is the setting for a writable variable x, of the node x.
const oneVariable = `variables: [{name: x, node: "@x", type: int32, writable: true}]`

// many returns the nodes n0, n1 and so on, which hold their numbers, and the setting for their variables.
func many(count int) (nodes []*simserver.Node, setting string) {
	var variables []string
	for i := range count {
		nodes = append(nodes, constant(fmt.Sprint("n", i), int32(i)))
		variables = append(variables, fmt.Sprintf(`{name: n%d, node: "@n%[1]d", type: int32}`, i))
	}
	return nodes, "variables: [" + strings.Join(variables, ", ") + "]"
}

func (r *rig) awaitMany(count int) {
	r.t.Helper()
	for i := range count {
		r.await(fmt.Sprint("n", i), fmt.Sprint("good ", i))
	}
}

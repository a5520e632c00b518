package modbus

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/coretest"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
	"github.com/fieldbridge/fieldbridge/transports/internal/simtest"
)

const (
	ms    = time.Millisecond
	epoch = core.Instant(time.Hour)

	// The keys that put a device on each kind of line.
	onTCP       = "address: 127.0.0.1, "
	onSerial    = "port: /dev/ttyS0, baud: 115200, "
	onConverter = "address: 127.0.0.1, framing: rtu, baud: 115200, "
)

// link plans a bus as the gateway does, and returns it with its problems.
func link(tb testing.TB, devices ...string) (*busSettings, *core.Plan, core.Problems) {
	tb.Helper()
	bus := new(busSettings)
	simtest.Parse(tb, bus, devices...)
	config := core.Config{Root: "root", Transports: []core.Transport{bus}}
	var problems core.Problems
	config.Link(&problems)
	return bus, config.Buses[0], problems
}

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// A query is a request that the master has sent.
type query struct {
	modbuswire.Request
	at    core.Instant
	frame modbuswire.Frame
	bytes []byte
}

func (q query) covers(address int) bool {
	return extentOf(q.Request).overlaps(extent{q.Function.Table(), address, 1})
}

type delivery struct {
	at    core.Instant
	bytes []byte
}

// A rig runs the master of one line in virtual time. The test plays the devices, and shares
// no code with the simulator. Unless it has been written, a register holds 1000 × unit + address.
type rig struct {
	testing.TB
	*coretest.Host
	plan      *core.Plan
	master    *master
	now, next core.Instant

	// serve sees each request. By default it answers correctly after a millisecond.
	serve      func(q query)
	written    map[int]uint16 // by address, in every unit and table
	queries    []query
	deliveries []delivery // in the order of arrival
	results    map[*core.Command][]core.Result
	reconnects int
	stuck      bool // the kernel has not delivered what was written
}

func newRig(tb testing.TB, devices ...string) *rig {
	tb.Helper()
	bus, plan, problems := link(tb, devices...)
	if err := problems.Err(); err != nil {
		tb.Fatal(err)
	}
	r := &rig{
		TB: tb, Host: coretest.NewHost(plan), plan: plan, now: epoch, next: epoch,
		written: map[int]uint16{}, results: map[*core.Command][]core.Result{},
	}
	r.serve = r.answer
	r.OnFinish = func(c *core.Command, result core.Result) { r.results[c] = append(r.results[c], result) }
	r.master = newMaster(bus.lines[0], r.Host, r)
	r.master.connect(r.now)
	return r
}

func (r *rig) write(frame []byte) bool {
	q := query{at: r.now, bytes: bytes.Clone(frame)}
	var err error
	q.frame, _, err = r.master.framing.parseRequest(q.bytes)
	if err != nil {
		r.Fatalf("sent % X: %v", frame, err)
	}
	q.Request, _ = modbuswire.ParseRequest(q.frame.PDU)
	r.queries = append(r.queries, q)
	r.serve(q)
	return true
}

func (r *rig) unsent() bool { return r.stuck }

func (r *rig) reconnect() bool {
	if r.master.port != "" {
		return false
	}
	r.reconnects++
	return true
}

func (r *rig) register(unit uint8, address int) uint16 {
	if value, ok := r.written[address]; ok {
		return value
	}
	return uint16(1000*int(unit) + address)
}

// set gives consecutive registers the bytes.
func (r *rig) set(address int, data []byte) {
	for i := 0; i < len(data); i += 2 {
		r.written[address+i/2] = binary.BigEndian.Uint16(data[i:])
	}
}

// perform carries a request out, and returns the PDU of its reply.
func (r *rig) perform(q query) []byte {
	address, data := int(q.Address), make([]byte, extentOf(q.Request).size())
	for i := range int(q.Count) {
		switch value := r.register(q.frame.Unit, address+i); q.Function {
		case modbuswire.ReadCoils, modbuswire.ReadDiscrete:
			data[i/8] |= byte(value&1) << (i % 8)
		case modbuswire.ReadHolding, modbuswire.ReadInput:
			binary.BigEndian.PutUint16(data[2*i:], value)
		case modbuswire.WriteCoil, modbuswire.WriteCoils:
			r.written[address+i] = uint16(q.Data[0] & 1)
		case modbuswire.MaskWrite:
			r.written[address] = q.Masked(value)
		default:
			r.set(address, q.Data)
		}
	}
	return q.AppendReply(nil, data)
}

// framed puts a PDU into the envelope of a request.
func (r *rig) framed(q query, pdu []byte) []byte {
	q.frame.PDU = pdu
	return r.master.framing.append(nil, q.frame)
}

func (r *rig) deliver(after time.Duration, data []byte) {
	r.deliveries = append(r.deliveries, delivery{r.now.Add(after), data})
	slices.SortStableFunc(r.deliveries, func(a, b delivery) int { return int(min(max(a.at-b.at, -1), 1)) })
}

func (r *rig) answer(q query) { r.answerAfter(ms, q) }

func (r *rig) answerAfter(delay time.Duration, q query) { r.deliver(delay, r.framed(q, r.perform(q))) }

func (r *rig) refuse(q query, e modbuswire.Exception) {
	r.deliver(ms, r.framed(q, modbuswire.AppendException(nil, q.Function, e)))
}

// serveExcept answers every request, except that those which match go to instead. A nil instead is silence.
func (r *rig) serveExcept(match func(q query) bool, instead func(q query)) {
	r.serve = func(q query) {
		if !match(q) {
			r.answer(q)
		} else if instead != nil {
			instead(q)
		}
	}
}

// serveNext gives only the next request to instead.
func (r *rig) serveNext(instead func(q query)) {
	number := len(r.queries) + 1
	r.serveExcept(func(query) bool { return len(r.queries) == number }, instead)
}

func (r *rig) refusing(e modbuswire.Exception) func(query) { return func(q query) { r.refuse(q, e) } }

func toFirstUnit(q query) bool { return q.frame.Unit == 1 }

func covering(address int) func(query) bool { return func(q query) bool { return q.covers(address) } }

func writing(q query) bool { return !q.Function.Reads() }

func always(query) bool { return true }

// pass lets time go by, and wakes the master only when it has asked for that or has input.
func (r *rig) pass(d time.Duration) {
	r.Helper()
	end := r.now.Add(d)
	for spins := 0; ; spins++ {
		wake := r.next
		if len(r.deliveries) > 0 {
			wake = min(wake, r.deliveries[0].at)
		}
		if wake > end {
			r.now = end
			return
		}
		if wake > r.now {
			r.now, spins = wake, 0
		} else if spins > 100 {
			r.Fatalf("the master spins at %v", r.now.Sub(epoch))
		}
		if !r.master.connected {
			r.master.connect(r.now)
		}
		for len(r.deliveries) > 0 && r.deliveries[0].at <= r.now {
			data := r.deliveries[0].bytes
			r.deliveries = r.deliveries[1:]
			r.master.received(r.now, copy(r.master.space(), data))
		}
		r.next = r.master.step(r.now)
		if !r.master.connected {
			r.next = r.now.Add(100 * ms)
		}
	}
}

func (r *rig) variable(path string) *core.Variable {
	for _, d := range r.plan.Devices {
		for _, v := range d.AllVariables {
			if v.Path == path || v.Name == path {
				return v
			}
		}
	}
	panic("no variable " + path)
}

func (r *rig) submit(op core.Op, path string, value core.Value) *core.Command {
	v := r.variable(path)
	c := &core.Command{Op: op, Device: v.Device, Variable: v, Value: value, Expires: r.now.Add(5 * time.Second)}
	r.master.submit(r.now, c)
	r.next = r.now
	return c
}

// setTo writes a variable, and expects the outcome within six seconds.
func (r *rig) setTo(path string, value core.Value, outcome core.Outcome) core.Result {
	r.Helper()
	c := r.submit(core.Set, path, value)
	r.pass(6 * time.Second)
	return r.expectResult(c, outcome)
}

func (r *rig) expectResult(c *core.Command, outcome core.Outcome) core.Result {
	r.Helper()
	if results := r.results[c]; len(results) != 1 || results[0].Outcome != outcome {
		r.Fatalf("%s: the results are %+v, want one %v", c.Variable.Path, results, outcome)
	}
	return r.results[c][0]
}

func (r *rig) expectGood(path string, want any) {
	r.Helper()
	reading := r.Reading(r.variable(path))
	var got any = reading.Value.Float()
	if _, isText := want.(string); isText {
		got = string(reading.Value.Data)
	}
	if reading.Quality != core.Good || fmt.Sprint(got) != fmt.Sprint(want) {
		r.Errorf("%s is %v, %v (%s), want %v", path, got, reading.Quality, reading.Reason, want)
	}
}

func (r *rig) expectNotGood(path string, quality core.Quality, reason string) {
	r.Helper()
	if got := r.Reading(r.variable(path)); got.Quality != quality || !strings.Contains(got.Reason, reason) {
		r.Errorf("%s is %v (%s), want %v (%s)", path, got.Quality, got.Reason, quality, reason)
	}
}

// sent returns the requests that match.
func (r *rig) sent(match func(query) bool) []query {
	return slices.DeleteFunc(slices.Clone(r.queries), func(q query) bool { return !match(q) })
}

// expectSent compares the PDUs of the requests that match, and forgets all requests.
func (r *rig) expectSent(match func(query) bool, pdus ...string) {
	r.Helper()
	var got, want []string
	for _, q := range r.sent(match) {
		got = append(got, fmt.Sprintf("%X", q.frame.PDU))
	}
	for _, pdu := range pdus {
		want = append(want, strings.ReplaceAll(pdu, " ", ""))
	}
	if !slices.Equal(got, want) {
		r.Errorf("sent %v, want %v", got, want)
	}
	r.queries = nil
}

// forbidWrongValues fails the test if a variable of one register ever gets the contents of another.
func (r *rig) forbidWrongValues() {
	r.OnPut = func(v *core.Variable, raw core.Value, at core.Instant) {
		u := r.master.unitOf[v.Device]
		if want := r.register(u.UnitID, u.variableOf(v).field.start); raw.Bits != uint64(want) {
			r.Fatalf("at %v, %s is %d, want %d", at.Sub(epoch), v.Path, raw.Bits, want)
		}
	}
}

// longestGap returns the longest time between two readings of a variable, while d passes.
func (r *rig) longestGap(path string, d time.Duration) (longest time.Duration) {
	r.Helper()
	watched, previous := r.variable(path), r.OnPut
	last := r.Reading(watched).At
	r.OnPut = func(v *core.Variable, raw core.Value, at core.Instant) {
		if previous != nil {
			previous(v, raw, at)
		}
		if v == watched {
			longest, last = max(longest, at.Sub(last)), at
		}
	}
	r.pass(d)
	r.OnPut = previous
	return max(longest, r.now.Sub(last))
}

func (r *rig) lost(device int) string { return r.Lost(r.plan.Devices[device]) }

func (r *rig) counters(device int) *metrics { return &r.master.allUnits[device].metrics }

// registers returns the key variables, with a uint16 called r<address> at each address.
func registers(period string, addresses ...int) string {
	var each []string
	for _, a := range addresses {
		each = append(each, fmt.Sprintf("{name: r%d, holding: %d, type: uint16, period: %s, writable: true}", a, a, period))
	}
	return "variables: [" + strings.Join(each, ", ") + "]"
}

func onBothFramings(t *testing.T, test func(t *testing.T, line string)) {
	t.Run("tcp", func(t *testing.T) { test(t, onTCP) })
	t.Run("rtu", func(t *testing.T) { test(t, onSerial) })
}

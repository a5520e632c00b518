package serialfsm

import (
	"slices"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/simtest"
)

// A handoverHost keeps one device's state from one line to the next.
type handoverHost struct {
	*simtest.Recorder
	state *[]byte
}

func (handoverHost) LastWritten(*core.Variable) (core.Value, bool) { return core.Value{}, false }
func (h handoverHost) SavedState(*core.Device) ([]byte, bool)      { return *h.state, *h.state != nil }
func (h handoverHost) SaveState(_ *core.Device, state []byte)      { *h.state = append([]byte{}, state...) }

// startWith starts a line, some time after the epoch, with the state that an earlier line left.
func startWith(t *testing.T, state *[]byte, after time.Duration, variables string) *rig {
	r := newRig(t, "variables: ["+variables+"]")
	r.now, r.next = epoch.Add(after), epoch.Add(after)
	r.line = newLine(r.plan, handoverHost{r.host, state}, func(f []byte) { r.write(slices.Clone(f)) })
	r.line.connect(r.now)
	return r
}

const (
	askSeven  = `{name: v, subtype: 1, type: uint8, request: "01 07", period: 10s}`
	askNinety = `{name: w, subtype: 1, type: uint8, request: "01 63", period: 10s}`
)

// leaveAnswerPending returns the state of a line whose request for v has been acknowledged, and not answered.
func leaveAnswerPending(t *testing.T) *[]byte {
	state := new([]byte)
	r := startWith(t, state, 0, askSeven)
	r.expect(frame(0, 0, data, 1, 0x01, 0x07))
	r.hear(frame(0, 1, ack, 0))
	return state
}

func TestAnAnswerToTheDriverBeforeIsNotTakenForAnotherRequests(t *testing.T) {
	r := startWith(t, leaveAnswerPending(t), time.Second, askNinety)
	r.pass(100 * time.Millisecond)
	if slices.ContainsFunc(r.sent, func(f []byte) bool { return f[3]>>4 == data }) {
		t.Fatal("the subtype was asked while an answer was owed")
	}
	r.hear(frame(0, 1, data, 1, 7))
	r.expectValue("w", 0, 0)
}

func TestAnAnswerToTheDriverBeforeHasTheTimeOfItsRequest(t *testing.T) {
	r := startWith(t, leaveAnswerPending(t), time.Second, askSeven)
	r.pass(0)
	r.hear(frame(0, 1, data, 1, 7))
	r.expectValue("v", 7, 1)
	if at := r.reading("v").At; at != epoch {
		t.Errorf("the value is dated %v after its request", at.Sub(epoch))
	}
}

func TestALineThatKnowsThatNothingIsOwedStartsAtOnce(t *testing.T) {
	startWith(t, &[]byte{0, 0}, 0, askSeven+","+askNinety).expect(frame(0, 0, data, 1, 0x01, 0x07))
}

// A device takes a packet with the number and the content of the last one for a repeat, and does not answer it.
func TestALineGoesOnWithTheNumbersOfTheDriverBefore(t *testing.T) {
	state := new([]byte)
	r := startWith(t, state, 0, askSeven)
	r.expect(frame(0, 0, data, 1, 0x01, 0x07))
	unacknowledged := slices.Clone(*state)
	r.hear(frame(0, 1, ack, 0))
	r.hear(frame(0, 1, data, 1, 7))
	r.pass(time.Millisecond)

	startWith(t, state, time.Second, askSeven).expect(frame(1, 1, data, 1, 0x01, 0x07))
	startWith(t, &unacknowledged, time.Second, askSeven).expect(frame(1, 0, data, 1, 0x01, 0x07))
}

func TestADrainingLineLetsItsLastAcknowledgementLeave(t *testing.T) {
	r := startWith(t, new([]byte), 0, askSeven)
	r.expect(frame(0, 0, data, 1, 0x01, 0x07))
	r.hear(frame(0, 1, ack, 0))
	r.pass(100 * time.Millisecond)
	if r.line.drain(r.now) {
		t.Error("the line is drained before its answer has come")
	}
	r.hear(frame(0, 1, data, 1, 7))
	if r.line.drain(r.now) {
		t.Error("the line is drained while its acknowledgement is on the wire")
	}
	r.pass(50 * time.Millisecond)
	if !r.line.drain(r.now) {
		t.Error("the line is not drained")
	}
}

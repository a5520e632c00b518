package producer

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
)

// A slot is the memory of one command that the driver holds. Its index is the command's Ticket.
type slot struct {
	command core.Command
	data    []byte
	issuer  issuer
}

// An issuer says who gets a command's result. With neither field set, it is the Host's own read-back.
type issuer struct {
	ticket   uint64 // the dispatcher's, for a command from the uplink process
	follower *follower
}

func (h *Host) takeCommands() {
	const atOnce = 16
	if h.bus.Commands.Drain(atOnce, h.takeCommand) == atOnce {
		h.bus.Bell.Ring()
	}
}

func (h *Host) takeCommand(record []byte) {
	var m shm.Message
	m.Decode(record)
	h.bus.LastTicket.Store(m.Ticket)
	if len(h.free) == 0 { // commands of an earlier uplink process are still under way
		h.answer(m.Ticket, core.Result{Outcome: core.Rejected, Reason: "the command queue is full"})
		return
	}
	command := core.Command{Op: m.Op, Value: m.Value, Urgent: m.Urgent, Expires: m.Time}
	if m.Op == core.Call {
		command.Method = h.methods[m.Target]
		command.Device = command.Method.Device
	} else {
		command.Variable = h.states[m.Target].variable
		command.Device = command.Variable.Device
	}
	h.submit(command, issuer{ticket: m.Ticket})
}

// submit needs a free slot.
func (h *Host) submit(command core.Command, by issuer) {
	s := h.free[len(h.free)-1]
	h.free = h.free[:len(h.free)-1]
	command.Ticket, command.Value.Data = s.command.Ticket, append(s.data, command.Value.Data...)
	s.command, s.issuer = command, by
	if command.Op == core.Set {
		h.bus.UnconfirmedWrites[h.indexOf(command.Variable)].Add(1)
	}
	if command.Expires < h.now {
		h.Finish(&s.command, core.Result{Outcome: core.Rejected, Reason: "expired before it reached the bus"})
		return
	}
	h.driver.Submit(h.now, &s.command)
}

// Finish implements core.Reporter.
func (h *Host) Finish(command *core.Command, result core.Result) {
	s := &h.slots[command.Ticket]
	if len(result.Value.Data) > cap(s.data) {
		result.Value, result.Reason = core.Value{}, "the answer is longer than its declared type allows"
	}
	if command.Op == core.Refresh && result.Outcome == core.OK {
		result = checkRefreshed(command.Variable, result)
	}
	switch {
	case s.issuer.follower != nil:
		h.followerWrote(s.issuer.follower, result)
	case s.issuer.ticket != 0:
		h.answer(s.issuer.ticket, result)
	default:
		h.readBackEnded(command.Variable, result)
	}
	if command.Op == core.Set {
		h.writeEnded(command.Variable, command.Value, result.Outcome)
	}
	h.free = append(h.free, s)
}

// checkRefreshed fails a refresh whose reading makes the variable bad.
func checkRefreshed(v *core.Variable, result core.Result) core.Result {
	raw, err := v.Conform(result.Value)
	if err != nil {
		return result // it has no value, or one that the dispatcher refuses
	}
	if err := v.CheckReading(raw); err != nil {
		return core.Result{Outcome: core.Failed, Reason: err.Error()}
	}
	return result
}

func (h *Host) writeEnded(v *core.Variable, raw core.Value, outcome core.Outcome) {
	if outcome == core.OK && v.Writable {
		h.bus.Written.Put(&shm.Entry{ID: h.indexOf(v), Value: raw})
	}
	if outcome == core.Timeout {
		h.startReadBack(h.stateOf(v))
	}
	h.bus.UnconfirmedWrites[h.indexOf(v)].Add(-1)
	// A reading that never ages would stay good for ever, although the device may now hold another value.
	reading := h.stateOf(v)
	mayHaveChanged := (outcome == core.OK || outcome == core.Timeout) && !raw.Equal(reading.value())
	if mayHaveChanged && v.StaleAfter == 0 && reading.quality == core.Good {
		h.Stale(v, reasonWritten)
	}
}

func (h *Host) answer(ticket uint64, result core.Result) {
	m := shm.Message{Kind: shm.Finished, Ticket: ticket, Outcome: result.Outcome, Value: result.Value}
	h.report(h.bus.Results, &m, result.Reason)
}

package parsecs

import (
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/parsecs/internal/stack"
)

// A request is all that an answer says about what it answers.
type request struct {
	op stack.Op
	id byte
}

// An exchange is one request and the wait for its answer. An open job always has one.
type exchange struct {
	request request
	probe   bool
	began   stack.Time
	timeout stack.Time
	foreign bool // it was answered, but from or to another address
}

// unanswered lists, oldest first, the requests whose answers may still come.
//
// Messages have no transaction number, so a late answer looks just like the answer
// to the next request of its kind. But a slave answers in order: once it has
// answered a later request, the earlier answers are not coming. So a request that
// is in the list is not made again until a probe has been answered.
type unanswered struct {
	requests [16]request
	length   int
}

func (u *unanswered) has(r request) bool { return slices.Contains(u.requests[:u.length], r) }

func (u *unanswered) add(r request) {
	if u.length == len(u.requests) {
		u.settle(u.requests[0])
	}
	u.requests[u.length] = r
	u.length++
}

// settle removes the oldest request like r, and all before it.
func (u *unanswered) settle(r request) {
	u.length = copy(u.requests[:], u.requests[slices.Index(u.requests[:u.length], r)+1:u.length])
}

// Why an exchange failed.
const (
	reasonForeign  = "the answer was from or to another address"
	reasonNacked   = "the device found every copy of the request damaged"
	reasonUnusable = "the answer was damaged, or longer than max_message"
)

// ask starts the job's next exchange.
func (n *node) ask() {
	x := exchange{request: n.job.request, began: n.stack.Now(), timeout: n.job.timeout}
	data := n.job.data
	if n.job.probe || n.unanswered.has(x.request) {
		x.request, x.probe, x.timeout, data = request{stack.GetRequest, n.probe}, true, n.wait(n.Timeout), nil
		if x.request == n.job.request {
			x.request.id++
		}
	}
	n.exchange = x
	n.stack.Request(stack.Message{
		Source: gatewayAddress, Destination: byte(n.Address), Op: x.request.op, ID: x.request.id, Data: data,
	})
}

// closeExchange stops waiting for an answer that may yet come.
func (n *node) closeExchange() {
	d := n.stack.Delivery()
	if d.Whole && d.Progress != stack.Refused {
		n.unanswered.add(n.exchange.request)
	}
	n.job.sent = n.job.sent || !n.exchange.probe && d.Progress > stack.Queued
	n.stack.Withdraw()
}

func (n *node) takeResponse(m stack.Message, began stack.Time) {
	answers, d := request{m.Op - 1, m.ID}, n.stack.Delivery()
	awaited := n.job.open && answers == n.exchange.request && d.Whole && began >= d.Earliest
	switch {
	// A slave with another address says so under that address.
	case (int(m.Source) != n.Address || m.Destination != gatewayAddress) && m.Result != stack.AddressMismatch:
		n.exchange.foreign = n.exchange.foreign || awaited
	case n.unanswered.has(answers):
		n.unanswered.settle(answers)
		if awaited { // a probe, and this may be the answer to an earlier one
			n.closeExchange()
			n.probed()
			return
		}
	case awaited:
		n.answered(m, d)
		return
	}
	n.metrics.lateAnswers.Add(1)
	if state := n.states[m.ID]; state != nil && m.Op == stack.GetResponse {
		state.restUntil = 0
	}
}

func (n *node) answered(m stack.Message, d stack.Delivery) {
	n.stack.Withdraw()
	n.unanswered.length = 0
	if d.Repeated { // a slave that does not drop repeats will answer again
		n.unanswered.add(n.exchange.request)
	}
	if n.exchange.probe {
		n.probed()
	} else {
		n.conclude(m)
	}
}

func (n *node) probed() {
	if n.job.probe {
		n.end(core.Result{})
	} else {
		n.ask()
	}
}

// watchExchange ends an exchange whose answer is not coming.
func (n *node) watchExchange() {
	d := n.stack.Delivery()
	if !n.job.open || d.Progress == stack.Queued || d.Progress == stack.Sending {
		return
	}
	if d.Progress != stack.Unacknowledged {
		n.found()
	}
	x, now := &n.exchange, n.stack.Now()
	reading := x.request.op == stack.GetRequest
	disturbed := n.stack.DamagedAt() > d.Earliest || d.Complaint != 0
	switch {
	case !d.Whole || reading && d.Progress != stack.Acknowledged || now >= n.answerDeadline(d):
		n.fail(d, disturbed)
	// Most likely the answer was what got damaged, and this slave does not resend.
	case reading && disturbed && n.job.retries < n.Retries &&
		now >= max(d.Ends, n.stack.DamagedAt(), n.stack.BusyUntil())+n.link.AckWait:
		n.job.retries++
		n.closeExchange()
		n.ask()
	}
}

// answerDeadline lets an answer that has begun in time take as long as the longest can.
func (n *node) answerDeadline(d stack.Delivery) stack.Time {
	deadline := d.Ends + n.exchange.timeout
	longest := stack.Time(2*n.MaxMessage) + stack.Time(n.link.Segments(n.MaxMessage))*n.link.AckWait
	return min(max(deadline, n.stack.BusyUntil()+1), deadline+longest)
}

func (n *node) fail(d stack.Delivery, disturbed bool) {
	x := n.exchange
	n.metrics.timeouts.Add(1)
	n.closeExchange()
	switch {
	case n.stack.HeardAt() <= x.began:
		if n.silences++; n.silences == maxSilences {
			n.lose(n.now, reasonSilent)
		} else {
			n.giveUp(reasonSilent)
		}
	case x.foreign:
		n.giveUp(reasonForeign)
	case d.Progress == stack.Refused && !x.probe && !d.Repeated:
		n.refused(reasonNacked)
	case d.Complaint != 0 && !x.probe && !d.Repeated:
		n.refused(d.Complaint.Reason())
	case disturbed:
		n.giveUp(reasonUnusable)
	default:
		if !x.probe && x.request.op == stack.GetRequest && d.Progress == stack.Acknowledged {
			n.states[x.request.id].rest(n.stack.Now(), x)
			n.silences = 1 // it may have died since, and a probe will tell
		}
		n.giveUp(reasonSilent)
	}
}

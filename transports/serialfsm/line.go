package serialfsm

import (
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/arbiter"
	"github.com/fieldbridge/fieldbridge/transports/internal/poller"
)

const (
	reasonNoAck         = "no acknowledgement"
	reasonNoAnswer      = "acknowledged, but no answer"
	reasonRenumbered    = "the device reset the packet numbers before it acknowledged"
	reasonExpired       = "expired before it could be sent"
	reasonNoRequest     = "the variable has no request, so it cannot be asked for"
	reasonTooLong       = "the value does not fit in max_frame"
	reasonAnswerPending = "an earlier request of this subtype is still unanswered"
	reasonShort         = "the message is too short to hold the value"
)

// A line is the gateway's end of one serial line, with no I/O of its own. This file
// has its sending side, receive.go its receiving side, and silence.go its outages.
type line struct {
	*linePlan
	host      core.Host
	write     func(frame []byte)
	scheduler *poller.Line
	gate      *poller.Gate
	monitor   poller.Monitor

	handover  core.Handover
	inherited bool // the driver before this one has said which answers the device owes
	saved     [numbersSize + subtypes*pendingRecordSize]byte

	link    link
	echo    echoFilter
	answers answers
	job     job
	scratch []byte // for encoding a command

	probing  bool           // only heartbeats go out, until one is acknowledged
	startsAt core.Instant   // no job starts before this; Never until the port has first opened
	staleAt  []core.Instant // when each message's first variable turns stale; never empty

	sentBy      core.Instant // when the wire has carried all that was written
	lastGarbage core.Instant // when bytes last came that are not of this protocol
	echoWarned  bool
	slowScore   int // see watchPace
}

// A job is the poll or command that holds the line.
type job struct {
	open      bool
	isCommand bool
	command   *core.Command // nil for a poll, and once the command has its result
	awaits    *message      // the answer; nil for a write, and once the answer has come
	repeat    bool          // the packet may be resent
	answerDue core.Instant  // Never until the packet is acknowledged
}

func newLine(plan *linePlan, host core.Host, write func(frame []byte)) *line {
	l := &line{
		linePlan: plan, host: host, write: write,
		scheduler: poller.NewLine(host, plan.schedule),
		monitor:   poller.NewMonitor(host, &plan.Device, &plan.metrics.Counters),
		link:      newLink(&plan.Options, &plan.metrics, plan.ByteTime()),
		answers:   newAnswers(plan),
		scratch:   make([]byte, 0, plan.MaxFrame+core.MaxValueSize),
		startsAt:  core.Never,
		staleAt:   slices.Repeat([]core.Instant{core.Never}, plan.messageCount+1),
	}
	l.gate = l.scheduler.AddDevice(&plan.Device, poller.GateOptions{
		AnswerClock: plan.Clock(max(plan.costs.longestPoll(), plan.costs.longestCommand(), plan.costs.heartbeat())),
		Keepalive:   plan.Keepalive,
		ProbeTime:   plan.costs.heartbeat(),
	})
	l.handover = core.HandoverOf(host)
	l.inheritState()
	l.echo = newEchoFilter(&l.link)
	l.link.receiver.gap = plan.FrameGap + plan.deviceByteTime()
	l.link.receiver.discarded = newDiscardBuffer(l.discardGarbage)
	return l
}

// step does what is due, and returns when there is more.
func (l *line) step(now core.Instant) core.Instant {
	l.receive(now)
	l.checkTimers(now)
	next := l.dispatch(now)
	l.saveState() // before a new request leaves
	if now >= l.sendDue() {
		l.transmit(now, l.link.dueFrame(now))
		l.gate.AnswerClock.Start(now)
	}
	next = min(next, l.watchSilence(now))
	if l.job.open {
		next = min(next, l.job.answerDue)
	}
	return min(next, l.sendDue(), l.link.receiver.due())
}

// sendDue returns when the outstanding packet is to be sent. On a half-duplex line it
// waits for an incoming frame to end, but no longer than any frame can last.
func (l *line) sendDue() core.Instant {
	if l.HalfDuplex() && l.link.receiver.state != receiveIdle {
		return l.link.timerDue().Add(l.deviceTime(l.MaxFrame))
	}
	return l.link.timerDue()
}

func (l *line) checkTimers(now core.Instant) {
	if l.job.open && now >= l.link.timerDue() && !l.maySend(now) {
		reason := reasonNoAck
		if l.link.sends == 0 {
			reason = reasonExpired // while it waited for a half-duplex line
		}
		l.abandon(now, reason)
	}
	if l.link.exhausted(now) {
		l.lose(now, l.whySilent(now))
	}
	if l.job.open && now >= l.job.answerDue {
		l.metrics.Unanswered.Add(1)
		l.answers.markIgnored(l.job.awaits)
		l.end(now, core.Result{Outcome: core.Timeout, Reason: reasonNoAnswer})
		if l.gate.AnswerClock.Overdue(now) {
			l.probing = true // the device may have died since it acknowledged
		} else {
			l.gate.AnswerClock.Stop()
		}
	}
}

// maySend reports whether the open job's packet may be sent now, for the first time or again.
func (l *line) maySend(now core.Instant) bool {
	switch j := &l.job; {
	case j.command == nil:
		return j.repeat
	case l.link.sends == 0:
		return now <= j.command.Expires
	default:
		return j.repeat && l.gate.MayResend(now, j.command, l.link.sends)
	}
}

// abandon ends the job early, and makes sure that a command is not sent again.
func (l *line) abandon(now core.Instant, reason string) {
	result := core.Result{Outcome: core.Timeout, Reason: reason}
	if l.link.carriesData() && l.job.isCommand {
		if l.link.sends == 0 {
			result.Outcome = core.Rejected
		} else {
			l.answers.assumeArrived(now)
		}
		l.link.withdraw(now)
	}
	l.end(now, result)
}

// end frees the line, and gives the job's command the result unless it has one.
func (l *line) end(now core.Instant, result core.Result) {
	l.finish(result)
	l.job = job{}
	l.scheduler.Done(now)
}

// finish gives the job's command its result. No copy of the command is sent after that.
func (l *line) finish(result core.Result) {
	if c := l.job.command; c != nil {
		l.job.command, l.job.repeat = nil, false
		l.host.Finish(c, result)
	}
}

// dispatch gives a free line its next packet, and returns when to call it again.
func (l *line) dispatch(now core.Instant) core.Instant {
	l.scheduler.Expire(now)
	switch {
	case l.job.open:
		return l.scheduler.Due()
	case l.link.state != sendIdle:
		return core.Never
	case l.probing, now < l.startsAt && l.gate.Unconfirmed():
		l.link.send(now, l.HeartbeatType, 0, nil)
		return core.Never
	case now < l.startsAt:
		return l.startsAt
	case l.link.wantsManagement():
		l.link.send(now, l.ManagementType, 0, nil)
		return core.Never
	}
	switch turn, ok := l.scheduler.Next(now); {
	case ok && turn.Probe != nil:
		l.link.send(now, l.HeartbeatType, 0, nil)
		return core.Never
	case ok:
		l.start(now, turn.Job)
	}
	return l.scheduler.Due()
}

func (l *line) start(now core.Instant, next arbiter.Job) {
	var r request
	if next.Command == nil {
		r = l.polls[next.Poll].poll()
	} else {
		r = l.requestFor(next.Command)
	}
	l.job = job{
		open: true, isCommand: next.Command != nil, command: next.Command,
		awaits: r.awaits, repeat: r.repeat, answerDue: core.Never,
	}
	if r.awaits != nil && !l.answers.ask(now, r.awaits, l.link.own) {
		l.metrics.heldBack.Add(1)
		l.end(now, core.Result{Outcome: core.Rejected, Reason: reasonAnswerPending})
		return
	}
	l.link.send(now, l.DataType, r.subtype, r.message)
}

// transmit sends a frame, unless it is nil.
func (l *line) transmit(now core.Instant, frame []byte) {
	if frame == nil {
		return
	}
	l.echo.remember(now, frame)
	l.updateEchoWarning()
	l.monitor.Sent(frame, now)
	l.write(frame)
	l.sentBy = max(l.sentBy, now).Add(l.WireTime(len(frame)))
}

func (l *line) updateEchoWarning() {
	if l.echoWarned != l.echo.active {
		l.echoWarned = l.echo.active
		l.monitor.Warn(poller.WarningEcho, l.echoWarned)
	}
}

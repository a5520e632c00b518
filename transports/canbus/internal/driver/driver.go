package driver

import (
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/model"
)

// A plainDriver runs a bus that has no schedule: it sends each frame as soon as the frame is due.
type plainDriver struct {
	line *Line
	in   *Inbox
	out  *Outbox
	rate rateMeter
	// batcher is nil if the bus is never polled at batchPollInterval.
	batcher batcher
	// talkingUntil is talkingTime after the gateway's last frame. Until then an answer may be awaited.
	talkingUntil core.Instant
	// refusal, unless it is empty, is the reason for rejecting every command.
	refusal string
}

// Open starts the driver of a bus that has no schedule.
func Open(plan *LinePlan, host core.Host) core.Driver {
	plan.bus.Metrics.LatencyBound.Set(plan.bus.CyclicBound())
	d := newPlainDriver(plan, host, plan.bus.CyclicMessages())
	d.line.Start()
	return d
}

// OpenListener starts a driver that only receives. It rejects every command with the given reason.
func OpenListener(plan *LinePlan, host core.Host, reason string) core.Driver {
	plan.bus.Metrics.LatencyBound.Set(-1)
	d := newPlainDriver(plan, host, nil)
	d.refusal = reason
	d.line.Start()
	return d
}

func newPlainDriver(plan *LinePlan, host core.Host, cyclic []*model.Message) *plainDriver {
	in := NewInbox(plan.bus, host)
	out := NewOutbox(in, cyclic)
	out.paced = true
	out.ServeProtocols()
	d := &plainDriver{line: NewLine(plan, in, 0), in: in, out: out}
	if plan.options.ReceiveBuffer >= batchPollBuffer {
		d.batcher, _ = host.(batcher)
	}
	return d
}

// Readable implements core.Driver. It takes one batch of frames.
func (d *plainDriver) Readable(now core.Instant, _ int) {
	for r := d.line.Read(); r != nil; r = d.line.nextInBatch() {
		d.passOnFault(now)
		d.rate.frames++
		switch {
		case r.Error:
		case r.Confirmation:
			d.out.Confirm(r)
		default:
			d.in.Deliver(r)
		}
	}
	d.passOnFault(now)
}

// passOnFault tells the inbox and the outbox when the line has failed or recovered.
func (d *plainDriver) passOnFault(now core.Instant) {
	if fault := d.line.Fault; fault != d.in.Fault {
		d.out.Flush(now, fault)
		d.in.SetFault(now, fault)
	}
}

// Submit implements core.Driver.
func (d *plainDriver) Submit(now core.Instant, command *core.Command) {
	if d.refusal != "" {
		d.out.Reject(command, d.refusal)
		return
	}
	d.out.Submit(now, command)
}

// Step implements core.Driver.
func (d *plainDriver) Step(now core.Instant) core.Instant {
	if !d.line.port.Watched() || d.line.behind {
		d.Readable(now, 0)
	}
	next := d.line.Step(now)
	d.passOnFault(now)
	next = min(next, d.send(now), d.line.stallAt)
	dueAfterSending := d.out.Due()
	if d.line.behind {
		d.in.Step(d.line.last.At) // a device must not count as silent while its frames are still unread
		return now
	}

	// The next frame waits for the pending one's confirmation, so that must wake the thread.
	polled := d.rate.isBusy(now) && !d.out.Pending()
	d.line.watch(!polled)
	if polled {
		next = min(next, now.Add(d.pollInterval(now)))
	}
	next = min(next, d.in.Step(now), d.out.Expire(now))
	if due := d.out.Due(); due < dueAfterSending { // a protocol's timeout has given it a frame to send
		next = min(next, due)
	}
	return next
}

// send writes the frames that are due, and returns when to try again.
func (d *plainDriver) send(now core.Instant) core.Instant {
	const maxFrames = 16 // in one wake-up
	d.out.Expire(now)
	for range maxFrames {
		if d.out.Due() > now {
			break
		}
		if d.line.blocked() {
			return now.Add(d.line.recheckInterval())
		}
		frame := d.out.Next(now)
		if frame == nil {
			break
		}
		d.talkingUntil = now.Add(talkingTime)
		if refusal := d.line.Write(frame, now, d.out.pending.deadline); refusal != "" {
			d.out.Refuse(now, refusal)
		} else if !d.line.Confirms() {
			d.out.finish(&Reception{Frame: *frame, At: now})
		}
	}
	return d.out.Due()
}

// Close implements core.Driver.
func (d *plainDriver) Close() { CloseLines(d.line) }

// Waking the thread costs several times as much as decoding a frame, so a busy bus is
// polled instead. The values' times stay exact, because they come from the kernel.
const (
	pollInterval = time.Millisecond
	busyWindow   = 8 * time.Millisecond
	busyFrames   = 16

	// batchPollInterval applies while nobody waits for the frames. A full bus brings under 200 in that time,
	// which a receive buffer of batchPollBuffer holds with room to spare.
	batchPollInterval, batchPollBuffer = 8 * time.Millisecond, 512 << 10
	// talkingTime is how long after one of the gateway's frames an answer may be awaited.
	talkingTime = time.Second
)

// A batcher is a host that knows whether the bus's readings go nowhere but into batches.
type batcher interface{ OnlyBatched() bool }

func (d *plainDriver) pollInterval(now core.Instant) time.Duration {
	if d.batcher != nil && now >= d.talkingUntil && d.batcher.OnlyBatched() {
		return batchPollInterval
	}
	return pollInterval
}

// A rateMeter tells whether the bus had at least busyFrames in the last busyWindow.
type rateMeter struct {
	frames int
	since  core.Instant
	busy   bool
}

func (m *rateMeter) isBusy(now core.Instant) bool {
	if elapsed := now.Sub(m.since); elapsed >= busyWindow {
		*m = rateMeter{since: now, busy: m.frames >= busyFrames*int(min(elapsed/busyWindow, 1000))}
	}
	return m.busy
}

package serialfsm

import (
	"context"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/internal/poller"
	"github.com/fieldbridge/fieldbridge/transports/internal/port"
	"github.com/fieldbridge/fieldbridge/transports/internal/tty"
)

const (
	reasonHungUp = "the port has gone"

	causeDamaged      = "parity or framing error; check baud and parity"
	causeWrongSetting = "read while another program had changed the port's settings"

	// portCheckInterval is the longest that a quiet port goes unchecked.
	portCheckInterval = time.Second
)

func open(lines []*linePlan, host core.Host) core.Driver {
	driver := poller.NewDriver[*tty.Port](host)
	for _, plan := range lines {
		openPort := func(context.Context) (*tty.Port, error) { return tty.Open(plan.Port, plan.Format) }
		driver.Add(openPort, func(attachment *port.Attachment[*tty.Port]) poller.Protocol[*tty.Port] {
			c := &channel{attachment: attachment}
			c.line = newLine(plan, host, c.write)
			return c
		}, &plan.Device)
	}
	return driver
}

// A channel joins a line to its tty. It implements poller.Protocol.
type channel struct {
	line       *line
	attachment *port.Attachment[*tty.Port]
	tty        *tty.Port
	warning    string // the port's warning, as it was last raised
	nextCheck  core.Instant
}

func (c *channel) Connect(now core.Instant, opened *tty.Port) {
	c.tty = opened
	if c.warning != opened.Warning {
		c.line.monitor.Warn(c.warning, false)
		c.warning = opened.Warning
		c.line.monitor.Warn(c.warning, c.warning != "")
	}
	c.line.connect(now)
}

func (c *channel) Disconnect(now core.Instant, reason string) { c.line.disconnect(now, reason) }

func (c *channel) Submit(now core.Instant, command *core.Command) { c.line.submit(now, command) }

func (c *channel) Drain() bool { return c.line.drain(core.Now()) }

// Readable checks the port's settings after it has read, since a changed setting may have altered the bytes.
func (c *channel) Readable(now core.Instant) {
	receiver, monitor := &c.line.link.receiver, &c.line.monitor
	space := receiver.space()
	n, damaged, hungUp := c.tty.Read(space)
	if len(damaged) > 0 {
		c.line.discardGarbage(damaged, causeDamaged, now)
	}
	switch fault := c.tty.CheckFormat(); {
	case fault != "":
		if n > 0 {
			monitor.Discard(space[:n], causeWrongSetting, now)
		}
		c.restore(now, fault)
	case hungUp:
		// Close it at once: an adapter that is plugged in while its old descriptor is open gets another name.
		c.attachment.Drop()
		c.line.disconnect(now, reasonHungUp)
	case n > 0:
		receiver.add(now, n)
		c.line.receive(now)
	}
}

// Step checks the port's settings before the line can send, since a changed setting would alter the bytes.
func (c *channel) Step(now core.Instant) core.Instant {
	fault := c.tty.CheckFormat()
	if fault == "" && now >= c.nextCheck {
		// All ports are checked on the whole second, so that they share one wake-up.
		c.nextCheck = now.Add(portCheckInterval - time.Duration(now)%portCheckInterval)
		fault = c.tty.CheckSending(now)
	}
	if fault != "" {
		c.restore(now, fault)
		return core.Never
	}
	return min(c.line.step(now), c.nextCheck)
}

// restore has the port's settings made anew. The device counts as lost meanwhile, so the log names the fault.
func (c *channel) restore(now core.Instant, fault string) {
	c.line.metrics.restores.Add(1)
	c.attachment.Repair((*tty.Port).Restore)
	c.line.disconnect(now, fault)
}

// write keeps nothing back for later. What the port does not take is lost as it
// would be to noise, so that no command can linger in a buffer of ours.
func (c *channel) write(frame []byte) {
	if !c.tty.Write(frame) {
		c.line.metrics.WriteErrors.Add(1)
	}
}

package mqtt

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// A MessageGroup is a run of messages with one QoS that are confirmed together.
type MessageGroup struct {
	conn     *Conn
	qos      byte
	messages []sentMessage
	mark     uint64 // at QoS 0, the number of the ping that confirms the group
	// weight is how many bytes must cross the link before the broker can answer. At QoS 1 that is the largest
	// message, and at QoS 0 all of them.
	weight  int
	refused []*Refused

	// skips is set if the group's messages are single samples at QoS 1, which the broker may skip.
	skips *skipDetector
	sent  time.Time
	aside bool // no other group waits for this one
}

// A sentMessage is what a group remembers of a message until it is confirmed.
type sentMessage struct {
	messageShape
	reply reply // nil if there is none to wait for
	alias *topicAlias
}

// A Refused is a message that the broker did not take, on a connection that goes on.
type Refused struct {
	// Index counts the messages of the group from 0.
	Index         int
	Topic, Reason string
	// Temporary is set if the broker is busy or over a quota, and has nothing against the message itself.
	Temporary bool
	// Unanswered is set if the broker has skipped the message.
	Unanswered bool
}

func (r *Refused) Error() string { return "the broker refused " + r.Topic + ": " + r.Reason }

// NewMessageGroup returns an empty group. It has QoS 0, whatever is asked, if the broker has no other.
func (c *Conn) NewMessageGroup(qos int) *MessageGroup {
	if c.stated.onlyQoS0 {
		qos = 0
	}
	return &MessageGroup{conn: c, qos: byte(qos)}
}

// Gather runs publish, and writes its messages in as few system calls as it can.
func (c *Conn) Gather(publish func() error) error {
	c.socket.cork(true)
	defer c.socket.cork(false)
	return publish()
}

// Publish adds a message, whose payload must stay unchanged until it is confirmed. It waits while the socket's
// buffer is full, and while the broker has as many unacknowledged messages as it takes.
func (g *MessageGroup) Publish(ctx context.Context, topic string, retain bool, payload []byte) error {
	return g.publish(ctx, &outgoing{topic: topic, retain: retain, payload: payload})
}

func (g *MessageGroup) publish(ctx context.Context, message *outgoing) error {
	c := g.conn
	message.qos, message.retain = g.qos, message.retain && !c.stated.noRetain
	sent := sentMessage{messageShape: messageShape{
		topic: message.topic, size: len(message.payload), indivisible: message.indivisible, response: message.response,
	}}
	if sent.size > c.room(message) { // the broker would end the connection
		sent.reply = completedReply(&refusal{code: codePacketTooLarge})
		g.messages = append(g.messages, sent)
		return nil
	}
	if err := c.waitWhile(ctx, c.socket.full, nil); err != nil {
		return err
	}
	if message.indivisible {
		sent.alias = c.aliases.apply(message)
	}
	g.addWeight(sent.size)
	var err error
	if c.trials == nil {
		sent.reply, err = c.send(ctx, message)
	} else {
		sent.reply, err = c.sendWithTrial(ctx, message, sent.messageShape)
	}
	g.messages = append(g.messages, sent)
	return err
}

func (g *MessageGroup) addWeight(size int) {
	weight := max(g.weight, size)
	if g.qos == 0 {
		weight = g.weight + size
	}
	if weight != g.weight {
		g.conn.unconfirmedWeight.Add(int64(weight - g.weight))
		g.conn.maxWeight.Raise(int64(weight))
		g.weight = weight
	}
}

// send hands a message to the protocol as soon as the broker has room for it.
func (c *Conn) send(ctx context.Context, message *outgoing) (reply, error) {
	if message.qos > 0 {
		if err := c.acquireSendSlot(ctx); err != nil {
			return nil, err
		}
	}
	if err := c.Err(); err != nil {
		return nil, err
	}
	answer := c.protocol.publish(message)
	if answer == nil {
		return nil, nil
	}
	if err := answer.Error(); err != nil && refusalCode(err) == 0 {
		return nil, c.socket.fail(err) // the library has dropped this message, so no later message may be sent
	}
	return answer, nil
}

// Seal ends the group. At QoS 0 it notes which ping will confirm the group, so that many groups can share one ping.
func (g *MessageGroup) Seal(ctx context.Context) error {
	if g.qos > 0 || len(g.messages) == 0 {
		return nil
	}
	if last := g.messages[len(g.messages)-1].reply; last != nil {
		// The ping must not overtake messages that the library has yet to write.
		if err := g.conn.await(ctx, last, false); err != nil {
			return err
		}
	}
	g.mark = g.conn.socket.mark()
	return nil
}

// Confirm waits until the broker has answered each message. QoS 0 has no acknowledgement, so there it waits
// for the answer to a later ping, which shows that the broker has read the messages. Groups of samples are
// confirmed in order, so nothing is ahead of this one, and the timeout runs from the call.
//
// A refusal is no error here: see Refusals.
func (g *MessageGroup) Confirm(ctx context.Context) error { return g.confirm(ctx, false) }

// Refusals returns the messages that the broker refused, in order, once Confirm has returned.
func (g *MessageGroup) Refusals() []*Refused { return g.refused }

// Finish seals and confirms a group that may be queued behind many samples. If the broker refused any of the
// messages, the error is the first *Refused.
func (g *MessageGroup) Finish(ctx context.Context) error {
	if err := g.Seal(ctx); err != nil {
		return err
	}
	if err := g.confirm(ctx, true); err != nil {
		return err
	}
	if len(g.refused) > 0 {
		return g.refused[0]
	}
	return nil
}

// awaitLastBriefly gives the group's last answer a moment to come. A broker answers in order, so
// confirm then finds every answer there, and need not sleep and set timers for each.
func (g *MessageGroup) awaitLastBriefly() {
	const moment = 20 * time.Millisecond
	if len(g.messages) < 2 {
		return
	}
	if last := g.messages[len(g.messages)-1].reply; last != nil && !isDone(last) {
		select {
		case <-last.Done():
		case <-time.After(moment):
		}
	}
}

func (g *MessageGroup) confirm(ctx context.Context, queued bool) error {
	c := g.conn
	if err := c.awaitPing(ctx, g.mark); err != nil {
		return err
	}
	g.awaitLastBriefly()
	for i := range g.messages {
		message := &g.messages[i]
		var reason *refusal
		var skipped bool
		if message.reply != nil {
			var err error
			if g.skips != nil {
				skipped, err = g.skips.await(ctx, g, i)
			} else {
				err = c.await(ctx, message.reply, queued)
			}
			if err != nil {
				return err
			}
		}
		if message.reply != nil && !skipped {
			reason, _ = errors.AsType[*refusal](message.reply.Error())
		}
		if message.alias != nil {
			c.aliases.answered(message.alias, reason == nil && !skipped)
		}
		if skipped {
			g.refused = append(g.refused, &Refused{Index: i, Topic: message.topic, Reason: reasonUnanswered, Unanswered: true})
			continue
		}
		if reason == nil {
			c.largestConfirmed.Raise(int64(message.size))
			continue
		}
		if reason.code == codePacketTooLarge && c.splitSmaller(message.messageShape) {
			return c.socket.fail(fmt.Errorf("connecting again with smaller messages, after one on %s was too large",
				message.topic))
		}
		g.refused = append(g.refused, &Refused{
			Index: i, Topic: message.topic, Reason: c.attempt.Scrub(reason.Error()), Temporary: reason.temporary(),
		})
	}
	c.unconfirmedWeight.Add(-int64(g.weight))
	return nil
}

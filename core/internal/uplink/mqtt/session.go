package mqtt

import (
	"context"
	"sync"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/retained"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
)

// A Session publishes the gateway's own topics.
type Session struct {
	*Conn
	up            *session.Uplink
	topics        session.Topics
	encoder       *session.Encoder
	batchType     string // the MQTT 5 content type of a batch, or "" for none
	retain        bool
	takesCommands bool
	announcer     *session.Announcer
	// catalogTried is closed, by markCatalogTried, once the broker has taken or refused the first catalog.
	catalogTried     chan struct{}
	markCatalogTried func()
	skips            skipDetector
	payloads         []byte // see payloadBuffer
}

// Capabilities returns what the sessions of an uplink with format json, value or batch can do.
func Capabilities(u *core.Uplink) uplink.Capabilities {
	batches := u.Format == "batch"
	return uplink.Capabilities{Batches: batches, Retains: !batches && (u.Retain == nil || *u.Retain)}
}

// Dialer returns the dialer of an uplink with format json, value or batch.
func Dialer(up *session.Uplink) uplink.Dialer {
	client := NewClient(up, retained.Options{})
	return func(ctx context.Context) (uplink.Session, error) {
		s, err := client.Open(ctx, up.TakesCommands())
		if err != nil {
			return nil, err
		}
		return s, nil
	}
}

// Open starts a session. Without takeCommands it leaves the command topics to another connection.
func (c *Client) Open(ctx context.Context, takeCommands bool) (_ *Session, err error) {
	up, u := c.Uplink, &c.Uplink.Settings
	s := &Session{
		up: up, topics: up.Topics("/"), retain: u.Retain == nil || *u.Retain,
		takesCommands: takeCommands, catalogTried: make(chan struct{}),
	}
	if u.Compression != "" {
		s.batchType = "application/" + u.Compression
	}
	s.markCatalogTried = sync.OnceFunc(func() { close(s.catalogTried) })
	s.Conn, err = c.Connect(ctx, ConnectOptions{
		WillTopic:    s.topics.Of("status"),
		Will:         func() []byte { return up.Will(smallPayload / 2) },
		RetainWill:   s.retain,
		SeeRetain:    takeCommands && u.Commands,
		Receive:      s.receive,
		retainHidden: s.warnOfRetainedCommands,
		Presence: Presence{
			Topics: []string{s.topics.Of("status")},
			Parse:  func(_ string, payload []byte) (session.Sighting, bool) { return session.ParseStatus(payload) },
		},
	})
	if err != nil {
		return nil, err
	}
	s.encoder = up.NewEncoder(s.topics, s.Limit)
	s.encoder.SplitAt(s.SplitLimit)
	if err := s.start(ctx); err != nil {
		s.Conn.Close()
		return nil, err
	}
	return s, nil
}

// start subscribes first, so that whoever sees "online" can send a command.
func (s *Session) start(ctx context.Context) error {
	if err := s.subscribeAll(ctx); err != nil {
		return err
	}
	s.warnOfRetainedCommands()
	noRetain := ""
	if s.retain && s.stated.noRetain {
		noRetain = "the broker has no retained messages, so a new subscriber waits for each variable's next sample; " +
			"set retain: false to say that this is known"
	}
	s.warn("retain", noRetain)
	if err := s.announce(ctx); err != nil {
		return err
	}
	if s.takesCommands {
		s.up.Commands.Serve(s.ConnGroup, s.PublishResults)
	}
	return nil
}

// Send implements uplink.Session.
func (s *Session) Send(ctx context.Context, samples []sample.Sample) (uplink.Receipt, error) {
	s.client.sweeper.Sending(samples)
	messages := s.NewMessageGroup(s.up.Settings.QoS)
	if s.up.Settings.Format != "batch" {
		messages.messages = make([]sentMessage, 0, len(samples))
	}
	held, release := s.payloadBuffer()
	var batchEnds []int // for each batch, the number of samples up to its end
	emit := func(topic string, payload []byte, single *sample.Sample) error {
		message := outgoing{topic: topic, payload: payload}
		if single == nil {
			batchEnds = append(batchEnds, s.encoder.Batched())
			message.contentType = s.batchType
			return messages.publish(ctx, &message)
		}
		message.indivisible, message.retain = true, s.retain && !single.History
		if len(payload) > s.room(&message) { // Limit allows only for a topic of the usual length
			message.payload = s.encoder.Single(held, s.up.TooLarge(single))
			if s.up.Settings.Format == "value" && !single.History {
				message.payload = nil
			}
		}
		return messages.publish(ctx, &message)
	}
	if err := s.Gather(func() error { return s.encoder.Encode(held, samples, emit) }); err != nil {
		return uplink.Receipt{}, err
	}
	if messages.qos > 0 && batchEnds == nil {
		messages.skips = &s.skips
		s.skips.add(messages)
	}
	wait := func(ctx context.Context) ([]uplink.Refusal, error) {
		err := messages.Confirm(ctx)
		s.skips.remove(messages)
		if err == nil && len(messages.Refusals()) == 0 { // only then has the library surely finished with the payloads
			release()
		}
		return RefusedSamples(messages.Refusals(), batchEnds), err
	}
	waitAside := func(ctx context.Context) ([]uplink.Refusal, error) {
		s.skips.setAside(messages)
		return wait(ctx)
	}
	return uplink.Receipt{Wait: wait, WaitAside: waitAside, Messages: len(messages.messages)}, messages.Seal(ctx)
}

// RefusedSamples lists the samples of the refused messages. Without batchEnds, each message has one sample.
func RefusedSamples(messages []*Refused, batchEnds []int) (samples []uplink.Refusal) {
	for _, message := range messages {
		first, end := message.Index, message.Index+1
		if batchEnds != nil {
			first, end = 0, batchEnds[message.Index]
			if message.Index > 0 {
				first = batchEnds[message.Index-1]
			}
		}
		reason := message.Error()
		for index := first; index < end; index++ {
			samples = append(samples, uplink.Refusal{
				Index: index, Reason: reason, Temporary: message.Temporary, Unanswered: message.Unanswered,
			})
		}
	}
	return samples
}

// payloadBuffer returns an empty buffer for the payloads of one Send, and a function to call once they are
// confirmed. MQTT 5 copies a payload as it is published, so there one buffer serves every Send.
func (s *Session) payloadBuffer() (buffer *[]byte, release func()) {
	if s.level == level5 {
		s.payloads = s.payloads[:0]
		return &s.payloads, func() {}
	}
	buffer = sparePayloads.Get().(*[]byte)
	*buffer = (*buffer)[:0]
	return buffer, func() { sparePayloads.Put(buffer) }
}

var sparePayloads = sync.Pool{New: func() any { return new([]byte) }}

// Close implements uplink.Session.
func (s *Session) Close(ctx context.Context) {
	defer s.Conn.Close()
	defer s.Bind(ctx)()
	if s.Err() != nil || s.takesCommands && s.up.Commands.Flush(ctx, s.PublishResults) != nil {
		return
	}
	if s.announcer.SayOffline(ctx) == nil {
		s.Disconnect(ctx)
	}
}

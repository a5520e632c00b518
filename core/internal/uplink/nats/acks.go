package nats

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// A pendingSend is the messages of one Send, until the stream has answered them.
type pendingSend struct {
	number   uint64
	messages []pendingMessage
	// refused begins with the samples whose subjects no stream takes, which were not published.
	refused []uplink.Refusal

	sent          time.Time
	written       int64  // conn.written when the messages were sent
	deniedEarlier uint64 // the connection's count of denials before the first message
	answered      chan struct{}
}

type pendingMessage struct {
	envelope
	isKey  bool
	future jetstream.PubAckFuture
}

// errDenied stands for the answer that a message never gets if the server's permissions forbid its subject.
var errDenied = errors.New("denied")

// send publishes messages to the stream and the bucket.
func (s *stream) send(ctx context.Context, messages []message) (uplink.Receipt, error) {
	if err := s.awaitOverdue(ctx); err != nil {
		return uplink.Receipt{}, err
	}
	if err := s.checkStreams(ctx); err != nil {
		return uplink.Receipt{}, err
	}
	s.sends++
	p := &pendingSend{number: s.sends, deniedEarlier: s.conn.denials.count.Load(), answered: make(chan struct{})}
	if retries := s.forbiddenKeys.retries(); retries != nil {
		messages = append(retries, messages...)
	}
	for i := range messages {
		if err := s.publish(p, &messages[i]); err != nil {
			return uplink.Receipt{}, s.conn.fail(err)
		}
	}
	p.sent, p.written, s.open = time.Now(), s.conn.written.Load(), append(s.open, p)
	wait := func(ctx context.Context) ([]uplink.Refusal, error) { return s.confirm(ctx, p) }
	return uplink.Receipt{Wait: wait, Messages: len(p.messages)}, nil
}

func (s *stream) publish(p *pendingSend, m *message) error {
	if !m.isKey && !s.takes(m.subject) {
		s.subjectsStale.Store(true)
		p.refused = m.refuse(p.refused, "no stream takes the subject "+m.subject, false)
		return nil
	}
	msg := m.forStream(s.conn.up.Settings.Compression)
	if m.isKey && s.forbiddenKeys.holdBack(m.subject, keyValue{msg.Data, p.number}) {
		return nil
	}
	s.conn.count(m.payload)
	future, err := s.api.PublishMsgAsync(msg, jetstream.WithRetryAttempts(0)) // a retry would arrive out of order
	p.messages = append(p.messages, pendingMessage{m.envelope, m.isKey, future})
	return err
}

// awaitOverdue stops sending while an acknowledgement is late. A cluster that has
// lost its leader drops messages, and would store later ones ahead of their repeats.
func (s *stream) awaitOverdue(ctx context.Context) error {
	const overdue = 500 * time.Millisecond // well under the time that an election takes
	for len(s.open) > 0 && time.Since(s.open[0].sent) > overdue {
		select {
		case <-s.open[0].answered:
			s.open = s.open[1:]
		case <-s.conn.Done():
			return s.conn.Err()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// confirm waits for the answers to one Send.
func (s *stream) confirm(ctx context.Context, p *pendingSend) ([]uplink.Refusal, error) {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for _, m := range p.messages {
		answer, err := s.awaitAnswer(ctx, m, p.deniedEarlier, timer)
		if err != nil {
			return nil, err
		}
		denied := errors.Is(answer, errDenied)
		if m.isKey && s.forbiddenKeys.answered(m.subject, keyValue{m.future.Msg().Data, p.number}, denied) {
			s.conn.up.SampledLog.Warn().Str("subject", m.subject).
				Msg("the server's permissions forbid a key of the bucket; the stream still gets the samples")
		}
		apiError, stated := errors.AsType[*jetstream.APIError](answer)
		switch {
		case answer == nil || denied && m.isKey:
		case denied:
			p.refused = m.refuse(p.refused, forbidden(m.subject), false)
		case errors.Is(answer, jetstream.ErrNoStreamResponse):
			s.subjectsStale.Store(true)
			reason := "no stream takes the subject " + m.subject + ", or its stream has no leader"
			p.refused = m.refuse(p.refused, reason, false)
		case stated:
			full := apiError.Code == http.StatusServiceUnavailable || apiError.Code == http.StatusTooManyRequests
			cause := s.conn.attempt.Scrub(apiError.Description)
			reason := fmt.Sprintf("JetStream did not store %s: %s", m.subject, cause)
			p.refused = m.refuse(p.refused, reason, full)
		default:
			return nil, s.conn.fail(fmt.Errorf("JetStream did not store %s: %w", m.subject, answer))
		}
	}
	p.messages = nil
	s.conn.confirmed.Raise(p.written)
	close(p.answered)
	return p.refused, nil
}

// awaitAnswer returns the server's answer to a message, which is nil if the message is stored.
// If no answer came, err says why.
func (s *stream) awaitAnswer(
	ctx context.Context, m pendingMessage, deniedEarlier uint64, timer *time.Timer,
) (answer, err error) {
	c := s.conn
	timeout := c.up.AnswerTimeout(len(m.future.Msg().Data) + int(c.announcing.Load()))
	timer.Reset(timeout)
	for !c.denials.since(deniedEarlier, m.subject) {
		select {
		case <-m.future.Ok():
			return nil, nil
		case answer := <-m.future.Err():
			return answer, nil
		case <-c.denials.added:
		case <-timer.C:
			return nil, c.failSilent(timeout)
		case <-c.Done():
			return nil, c.Err()
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return errDenied, nil
}

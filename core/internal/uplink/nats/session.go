package nats

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/retained"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
)

// A serverSession is the session of an uplink to a NATS server.
type serverSession struct {
	*Conn
	encoder   *session.Encoder
	announcer *session.Announcer
	sweeper   *retained.Sweeper
	stream    *stream       // nil without JetStream
	header    natsgo.Header // of each message without JetStream, or nil

	// ready is the messages of one Send, and payloads their memory.
	ready    []message
	payloads []byte

	ping *ping // it will confirm the next messages too, unless it has been sent
}

// Capabilities returns what the sessions of an uplink to a NATS server can do.
func Capabilities(u *core.Uplink) uplink.Capabilities {
	return uplink.Capabilities{Batches: u.Format == "batch", ConfirmsInBulk: u.JetStream == nil}
}

// Dialer returns the dialer of an uplink to a NATS server.
func Dialer(up *session.Uplink) uplink.Dialer {
	sweeper := retained.NewSweeper(up, retained.Options{Bucket: cmp.Or(up.Settings.JetStream, &core.JetStream{}).Bucket})
	return func(ctx context.Context) (uplink.Session, error) {
		conn, err := Connect(ctx, up, openTCP)
		if err != nil {
			return nil, err
		}
		s := &serverSession{Conn: conn, sweeper: sweeper}
		if err := s.start(ctx); err != nil {
			conn.Close()
			return nil, err
		}
		return s, nil
	}
}

func (s *serverSession) start(ctx context.Context) (err error) {
	defer s.Bind(ctx)()
	limit := s.limit
	if s.up.Settings.JetStream != nil {
		s.stream, err = openStream(s.Conn)
		if err != nil {
			return err
		}
		limit = s.stream.limit
	}
	s.encoder = s.up.NewEncoder(s.topics, limit)
	if compression := s.up.Settings.Compression; compression != "" && s.client.HeadersSupported() {
		s.header = natsgo.Header{encodingHeader: {compression}}
	}
	if err := s.watchForDuplicates(); err != nil {
		return err
	}
	if s.up.TakesCommands() {
		if err := s.Serve(ctx, CommandFilter{}); err != nil {
			return err
		}
	}
	s.announcer, err = s.up.Announce(ctx, s.ConnGroup, s, s.limit)
	return err
}

// watchForDuplicates passes what others publish on the gateway's status subject to the DuplicateWatch.
func (s *serverSession) watchForDuplicates() error {
	statuses := make(chan *natsgo.Msg, queryBacklog)
	if _, err := s.client.ChanSubscribe(s.topics.Of("status"), statuses); err != nil {
		return s.fail(err)
	}
	s.each(statuses, func(m *natsgo.Msg) error {
		if sighting, ok := session.ParseStatus(m.Data); ok {
			s.up.Duplicates.Heard(sighting)
		}
		return nil
	})
	return nil
}

// Announce implements session.Publisher.
func (s *serverSession) Announce(_ context.Context, levels string, payload []byte) (session.Confirm, error) {
	size := int64(len(payload))
	s.announcing.Add(size)
	confirm := func(ctx context.Context) error {
		defer s.announcing.Add(-size)
		return s.flush(ctx)
	}
	return confirm, s.publish(s.topics.Of(levels), payload)
}

// CatalogChanged implements session.Publisher. NATS retains no pages, so none can be left over.
func (*serverSession) CatalogChanged(int) {}

// Maintain implements uplink.Maintainer.
func (s *serverSession) Maintain(ctx context.Context, queue uplink.Queue) {
	if store, err := newBucketStore(s.Conn, s.stream); err == nil {
		s.sweeper.Run(ctx, store, queue)
	}
}

// Send implements uplink.Session.
func (s *serverSession) Send(ctx context.Context, samples []sample.Sample) (uplink.Receipt, error) {
	defer s.interruptIfStuck(ctx)()
	s.sweeper.Sending(samples)
	if s.stream != nil {
		return s.stream.send(ctx, s.compose(samples))
	}
	return s.sendPlain(s.compose(samples))
}

// compose encodes all the messages before any is published. nats.go writes to the socket whenever there is a pause
// between two messages, and small writes are slow.
func (s *serverSession) compose(samples []sample.Sample) []message {
	s.ready, s.payloads = s.ready[:0], s.payloads[:0]
	encoded := 0
	_ = s.encoder.Encode(&s.payloads, samples, func(subject string, payload []byte, single *sample.Sample) error {
		first := encoded
		encoded++
		if single == nil {
			encoded = s.encoder.Batched()
		}
		if m := s.add(subject, payload, first, encoded); s.stream != nil {
			m.id = messageID(subject, s.encoder.BatchJSON(), single)
		}
		return nil
	})
	if s.stream != nil {
		for subject, index := range s.stream.keys(samples) {
			s.add(subject, s.encoder.Single(&s.payloads, &samples[index]), index, index+1).isKey = true
		}
	}
	return s.ready
}

func (s *serverSession) add(subject string, payload []byte, first, end int) *message {
	s.ready = append(s.ready, message{})
	m := &s.ready[len(s.ready)-1]
	m.subject, m.payload, m.first, m.end = subject, payload, int32(first), int32(end)
	return m
}

// sendPlain publishes without JetStream, so that only a later ping can confirm. Denials come before its answer.
func (s *serverSession) sendPlain(messages []message) (uplink.Receipt, error) {
	deniedEarlier, envelopes := s.denials.count.Load(), spareEnvelopes.Get().(*[]envelope)
	*envelopes = (*envelopes)[:0]
	s.count(s.payloads)
	for i := range messages {
		if err := s.publishPlain(&messages[i]); err != nil {
			return uplink.Receipt{}, s.fail(err)
		}
		*envelopes = append(*envelopes, messages[i].envelope)
	}
	covering := s.coverByPing(len(messages))
	wait := func(ctx context.Context) (refused []uplink.Refusal, err error) {
		defer spareEnvelopes.Put(envelopes)
		if err := covering.await(ctx); err != nil || s.denials.count.Load() == deniedEarlier {
			return nil, err
		}
		for _, e := range *envelopes {
			if s.denials.since(deniedEarlier, e.subject) {
				refused = e.refuse(refused, forbidden(e.subject), false)
			}
		}
		return refused, nil
	}
	return uplink.Receipt{Wait: wait, Messages: len(messages)}, nil
}

func (s *serverSession) publishPlain(m *message) error {
	if s.header == nil {
		return s.client.Publish(m.subject, m.payload)
	}
	return s.client.PublishMsg(&natsgo.Msg{Subject: m.subject, Header: s.header, Data: m.payload})
}

// interruptIfStuck drops the connection if ctx ends and release is not called soon after. A Send that finishes in
// that time leaves the connection open, so that it can still say offline.
func (s *serverSession) interruptIfStuck(ctx context.Context) (release func()) {
	const grace = 250 * time.Millisecond
	var released atomic.Bool
	stop := context.AfterFunc(ctx, func() {
		time.Sleep(grace)
		if !released.Load() {
			_ = s.Fail(context.Cause(ctx))
		}
	})
	return func() {
		released.Store(true)
		stop()
	}
}

func (s *serverSession) Close(ctx context.Context) {
	defer s.Conn.Close()
	defer s.Bind(ctx)()
	if s.FlushResults(ctx) == nil {
		_ = s.announcer.SayOffline(ctx)
	}
}

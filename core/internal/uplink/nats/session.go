package nats

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/carrier"
)

type session struct {
	*Conn
	encoder *carrier.Encoder
	stream  *stream // nil without JetStream
	// excused are the subjects that are given up.
	excused map[string]bool

	// ready is the messages of one Send, and payloads their memory.
	ready    []message
	payloads []byte

	sends   atomic.Uint64
	flushed uint64 // the sends that a ping has confirmed; only receipts use it

	statusMutex sync.Mutex
	leaving     bool // no "online" may follow the "offline"
}

type message struct {
	subject string
	payload []byte
}

// Dialer returns the dialer of an uplink to a NATS server.
func Dialer(route *carrier.Route) uplink.Dialer {
	denied := &denials{subjects: map[string]bool{}}
	return func(ctx context.Context) (uplink.Session, error) {
		conn, err := connect(ctx, route, openTCP, denied)
		if err != nil {
			return nil, err
		}
		s := &session{Conn: conn, excused: denied.excuse(time.Now(), len(route.Config.Variables))}
		if err := s.start(ctx); err != nil {
			conn.Close()
			return nil, err
		}
		return s, nil
	}
}

func (s *session) start(ctx context.Context) error {
	defer s.Bind(ctx)()
	s.encoder = s.route.NewEncoder(s.topics, s.limit)
	if s.route.Uplink.JetStream != nil {
		var err error
		if s.stream, err = openStream(s.Conn); err != nil {
			return err
		}
		s.encoder = s.route.NewEncoder(s.topics, s.stream.limit)
	}
	if s.route.TakesCommands() {
		if err := s.Serve(ctx, Screen{}); err != nil {
			return err
		}
	}
	s.Every(s.route.Uplink.StatusInterval, func(context.Context) error { return s.publishStatus(true) })
	s.Go(s.publishCatalog)
	return s.publishStatus(true)
}

func (s *session) publishStatus(online bool) error {
	s.statusMutex.Lock()
	defer s.statusMutex.Unlock()
	if s.leaving {
		return nil
	}
	s.leaving = !online
	return s.publish(s.topics.Of("status"), s.route.Status(online, s.limit))
}

func (s *session) publishCatalog(ctx context.Context) error {
	defer s.catalogPage.Store(0)
	for i, page := range s.route.CatalogPages(s.limit) {
		s.catalogPage.Store(int64(len(page)))
		if err := s.publish(s.topics.Of(carrier.PageLevels(i)), page); err != nil {
			return err
		}
		if err := s.flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) Send(ctx context.Context, samples []sample.Sample) (receipt uplink.Receipt, err error) {
	defer s.interruptIfStuck(ctx)()
	if len(s.excused) > 0 {
		allowed := slices.DeleteFunc(slices.Clone(samples), s.isExcused)
		samples, receipt.Dropped = allowed, len(samples)-len(allowed)
	}
	if s.stream != nil {
		receipt.Wait, err = s.stream.send(ctx, s.encoder, samples)
	} else {
		receipt.Wait, err = s.sendPlain(samples)
	}
	return receipt, err
}

// sendPlain publishes without JetStream, so that only a later ping can confirm.
func (s *session) sendPlain(samples []sample.Sample) (wait func(context.Context) error, err error) {
	// The client writes whenever it finds a gap between two messages, so all are made first.
	s.ready, s.payloads = s.ready[:0], s.payloads[:0]
	_ = s.encoder.Encode(samples, func(subject string, payload []byte, _ *sample.Sample) error {
		s.payloads = append(s.payloads, payload...)
		s.ready = append(s.ready, message{subject, s.payloads[len(s.payloads)-len(payload):]})
		return nil
	})
	s.count(s.payloads)
	for _, m := range s.ready {
		if err := s.client.Publish(m.subject, m.payload); err != nil {
			return nil, s.fail(err)
		}
	}
	number := s.sends.Add(1)
	return func(ctx context.Context) error {
		if number <= s.flushed {
			return nil
		}
		sent := s.sends.Load()
		if err := s.flush(ctx); err != nil {
			return err
		}
		s.flushed = sent
		return nil
	}, nil
}

// interruptIfStuck drops the connection if ctx ends and release does not follow soon.
// A Send that merely finishes leaves the connection fit to say offline.
func (s *session) interruptIfStuck(ctx context.Context) (release func()) {
	const grace = 250 * time.Millisecond
	var released atomic.Bool
	stop := context.AfterFunc(ctx, func() {
		if time.Sleep(grace); !released.Load() {
			_ = s.Fail(context.Cause(ctx))
		}
	})
	return func() {
		released.Store(true)
		stop()
	}
}

func (s *session) isExcused(one sample.Sample) bool {
	subject := s.encoder.DataTopic(one.Path)
	if s.excused[subject] {
		s.route.Nag.Error().Str("subject", subject).Msg("dropped a sample: the server's access rules forbid its subject")
	}
	return s.excused[subject]
}

func (s *session) Close(ctx context.Context) {
	defer s.Conn.Close()
	defer s.Bind(ctx)()
	if s.FlushResults(ctx) == nil && s.publishStatus(false) == nil {
		_ = s.flush(ctx)
	}
}

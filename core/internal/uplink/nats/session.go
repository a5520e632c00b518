package nats

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/carrier"
)

type session struct {
	*Conn
	encoder *carrier.Encoder

	sends   atomic.Uint64
	flushed uint64 // the sends that a ping has confirmed; only receipts use it

	statusMutex sync.Mutex
	leaving     bool // no "online" may follow the "offline"
}

// Dialer returns the dialer of an uplink to a NATS server.
func Dialer(route *carrier.Route) uplink.Dialer {
	return func(ctx context.Context) (uplink.Session, error) {
		conn, err := Connect(ctx, route, openTCP)
		if err != nil {
			return nil, err
		}
		s := &session{Conn: conn}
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
	if err := s.Serve(ctx, Screen{}); err != nil {
		return err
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
	for i, page := range s.route.CatalogPages(s.limit) {
		if err := s.publish(s.topics.Of(carrier.PageLevels(i)), page); err != nil {
			return err
		}
		if err := s.flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) Send(ctx context.Context, samples []sample.Sample) (uplink.Receipt, error) {
	defer s.Bind(ctx)()
	err := s.encoder.Encode(samples, func(subject string, payload []byte, _ *sample.Sample) error {
		return s.publish(subject, payload)
	})
	if err != nil {
		return nil, err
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

func (s *session) Close(ctx context.Context) {
	defer s.Conn.Close()
	defer s.Bind(ctx)()
	if s.FlushResults(ctx) == nil && s.publishStatus(false) == nil {
		_ = s.flush(ctx)
	}
}

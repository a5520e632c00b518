package carrier

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ErrEnded is the error of a session that was closed on purpose.
var ErrEnded = errors.New("the session is closed")

// A Life is the span of one connection. It ends with the first failure of any of its parts.
type Life struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	lost    chan error
	workers sync.WaitGroup
}

// NewLife starts a life.
func NewLife() *Life {
	l := &Life{lost: make(chan error, 1)}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	context.AfterFunc(l.ctx, func() { l.lost <- l.Err() })
	return l
}

// Fail ends the life, and returns the first cause that it was given.
func (l *Life) Fail(cause error) error {
	l.cancel(cause)
	return l.Err()
}

// Err returns why the life has ended, or nil.
func (l *Life) Err() error { return context.Cause(l.ctx) }

// Context returns a context that ends with the life.
func (l *Life) Context() context.Context { return l.ctx }

// Done is closed when the life has ended.
func (l *Life) Done() <-chan struct{} { return l.ctx.Done() }

// Lost yields the cause of the end, once.
func (l *Life) Lost() <-chan error { return l.lost }

// Go runs work, which must return once its context ends. An error from it ends the life.
func (l *Life) Go(work func(context.Context) error) {
	l.workers.Go(func() {
		if err := work(l.ctx); err != nil {
			l.cancel(err)
		}
	})
}

// Every runs work after each interval.
func (l *Life) Every(interval time.Duration, work func(context.Context) error) {
	l.Go(func(ctx context.Context) error {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-ticker.C:
				if err := work(ctx); err != nil {
					return err
				}
			}
		}
	})
}

// Bind ends the life if ctx ends before release is called. It interrupts calls that take no context.
func (l *Life) Bind(ctx context.Context) (release func() bool) {
	return context.AfterFunc(ctx, func() { l.cancel(context.Cause(ctx)) })
}

// End ends the life and waits for its goroutines.
func (l *Life) End() {
	l.cancel(ErrEnded)
	l.workers.Wait()
}

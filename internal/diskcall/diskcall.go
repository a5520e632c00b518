// Package diskcall puts a time limit on calls to the file system.
//
// A call to a hung disk or network mount cannot be interrupted. So it runs on a goroutine
// of its own, and the caller stops waiting for it. Each such goroutine holds a thread,
// so no second call for the same path starts until the first has returned.
package diskcall

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// Timeout is how long a caller waits.
const Timeout = 3 * time.Second

// ErrTimeout is the error of a call that has not returned within Timeout.
var ErrTimeout = errors.New("the disk does not answer")

// running maps the path of each call that has not returned to a channel that is closed when it does.
var running sync.Map

// Do runs call, which works on path, and returns its result or ErrTimeout.
// After ErrTimeout the call may still be running, so it must share no memory that the caller changes.
func Do[T any](path string, call func() (T, error)) (T, error) {
	return doContext(context.Background(), path, call)
}

// doContext is Do that also stops waiting when ctx ends.
func doContext[T any](ctx context.Context, path string, call func() (T, error)) (result T, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, ErrTimeout)
	defer cancel()
	done := make(chan struct{})
	for {
		earlier, busy := running.LoadOrStore(path, done)
		if !busy {
			break
		}
		select {
		case <-earlier.(chan struct{}):
		case <-ctx.Done():
			return result, fmt.Errorf("%s: %w", path, context.Cause(ctx))
		}
	}
	var value T
	var failure error
	go func() {
		defer close(done)
		defer running.Delete(path)
		value, failure = call()
	}()
	select {
	case <-done:
		return value, failure
	case <-ctx.Done():
		return result, fmt.Errorf("%s: %w", path, context.Cause(ctx))
	}
}

// Run is Do for a call that returns only an error.
func Run(path string, call func() error) error {
	_, err := Do(path, func() (struct{}, error) { return struct{}{}, call() })
	return err
}

package broker

import (
	"context"
	"math"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// longestPause bounds what one subscription can cost the samples' latency.
const longestPause = 2 * time.Second

// pause runs subscribe, whose context ends in time, while the gateway publishes nothing.
//
// The server looks up a subscription's retained messages before it adds the subscription,
// and in an index that lags. A sample that came meanwhile would reach the client neither
// way, and a value that seldom changes would be missing there, or old.
func (b *Broker) pause(ctx context.Context, subscribe func(context.Context)) {
	b.publishing.Lock()
	defer b.publishing.Unlock()
	ctx, cancel := context.WithTimeout(ctx, longestPause)
	defer cancel()
	if b.publisher != nil {
		defer b.publisher.Pause(ctx)()
	}
	if err := b.awaitIndex(ctx); err != nil {
		b.log.Debug().Err(err).Msg("a new subscription may miss the latest retained messages")
	}
	subscribe(ctx)
}

// awaitIndex waits until the server's index, which a consumer feeds, has the retained messages stored so far.
func (b *Broker) awaitIndex(ctx context.Context) error {
	stream, err := b.streams.Stream(ctx, retainedStream)
	if err != nil {
		return err
	}
	for last, behind := stream.CachedInfo().State.LastSeq, true; behind; {
		behind = false
		consumers := stream.ListConsumers(ctx)
		for c := range consumers.Info() {
			behind = behind || strings.HasPrefix(c.Name, retainedStream) && c.Delivered.Stream < last
		}
		if err := consumers.Err(); err != nil {
			return err
		}
	}
	// The stream refuses this, and its answer leaves behind what it has handed to the consumer.
	_, _ = b.streams.Publish(ctx, retainedPrefix+"none", nil, jetstream.WithExpectLastSequence(math.MaxInt64))
	return ctx.Err()
}

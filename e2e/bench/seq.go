package main

import (
	"bytes"
	"sync/atomic"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

const batchTopic, dataTopics = "fieldbridge/bench/batch", "fieldbridge/bench/data/#"

// A seqChecker is a subscriber that follows each variable's seq, in batches and on data topics.
type seqChecker struct {
	// good counts the good samples, each once, and holes those that seq shows to be missing.
	good, holes atomic.Int64
	// goodVariables counts those whose last sample was good.
	goodVariables atomic.Int64
	batchBytes    atomic.Int64

	last map[string]*lastSample
}

type lastSample struct {
	seq  int
	good bool
}

func (r *run) newSeqChecker(broker *testenv.Broker) *seqChecker {
	c := &seqChecker{}
	r.subscribe(broker, batchTopic, func(m paho.Message) { c.takeBatch(m.Payload()) })
	return c
}

func (r *run) newDataSeqChecker(broker *testenv.Broker) *seqChecker {
	c := &seqChecker{}
	r.subscribe(broker, dataTopics, func(m paho.Message) { c.take([]byte(m.Topic()), m.Payload()) })
	return c
}

func (c *seqChecker) takeBatch(payload []byte) {
	c.batchBytes.Add(int64(len(payload)))
	for sample := range bytes.SplitSeq(payload, []byte(`{"name":"`)) {
		name, rest, _ := bytes.Cut(sample, []byte(`"`))
		c.take(name, rest)
	}
}

func (c *seqChecker) take(name, sample []byte) {
	seq, ok := numberAfter(sample, `q":`)
	if !ok {
		return // the head of a batch
	}
	if c.last == nil {
		c.last = map[string]*lastSample{}
	}
	last := c.last[string(name)]
	if last == nil {
		last = &lastSample{}
		c.last[string(name)] = last
	}
	if seq <= last.seq {
		return
	}
	c.holes.Add(int64(seq - last.seq - 1))
	good := bytes.Contains(sample, []byte(`good"`))
	switch {
	case good && !last.good:
		c.goodVariables.Add(1)
	case !good && last.good:
		c.goodVariables.Add(-1)
	}
	if good {
		c.good.Add(1)
	}
	*last = lastSample{seq, good}
}

// awaitVariables returns once that many variables are good.
func (r *run) awaitVariables(c *seqChecker, count int) {
	testenv.Eventually(r, "good samples", func() bool { return c.goodVariables.Load() >= int64(count) })
}

// missing waits for the samples that are still on their way, and returns how many of those sent never came.
func (r *run) missing(c *seqChecker, sent int64) float64 {
	for giveUp := time.Now().Add(10 * time.Second); c.good.Load() < sent && time.Now().Before(giveUp); {
		r.sleep(10 * time.Millisecond)
	}
	return float64(max(0, sent-c.good.Load()))
}

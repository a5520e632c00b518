package main

import (
	"bytes"
	"sync/atomic"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A seqChecker is a subscriber that follows each variable's seq, in batches and on data topics.
type seqChecker struct {
	// good counts the good samples, each once, and holes those that seq shows to be missing.
	good, holes atomic.Int64
	// variables counts those that have had a good sample, and bytes the payloads.
	variables, bytes atomic.Int64

	last map[string]*lastSample
}

type lastSample struct {
	seq     int
	wasGood bool
}

func (r *run) newSeqChecker(broker *testenv.Broker) *seqChecker {
	c := &seqChecker{last: map[string]*lastSample{}}
	r.subscribe(broker, "fieldbridge/bench/batch", func(m paho.Message) { c.takeBatch(m.Payload()) })
	return c
}

func (r *run) newDataSeqChecker(broker *testenv.Broker) *seqChecker {
	c := &seqChecker{last: map[string]*lastSample{}}
	r.subscribe(broker, "fieldbridge/bench/data/#", func(m paho.Message) { c.take([]byte(m.Topic()), m.Payload()) })
	return c
}

func (c *seqChecker) takeBatch(payload []byte) {
	c.bytes.Add(int64(len(payload)))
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
	last := c.last[string(name)]
	if last == nil {
		last = &lastSample{}
		c.last[string(name)] = last
	}
	if seq <= last.seq {
		return
	}
	c.holes.Add(int64(seq - last.seq - 1))
	last.seq = seq
	if bytes.Contains(sample, []byte(`good"`)) {
		c.good.Add(1)
		if !last.wasGood {
			last.wasGood = true
			c.variables.Add(1)
		}
	}
}

// awaitVariables returns once that many variables have had a good sample.
func (r *run) awaitVariables(c *seqChecker, count int) {
	testenv.Eventually(r, "a good sample of every variable", func() bool { return c.variables.Load() >= int64(count) })
}

// missing waits for the samples that are still on their way, and returns how many of those sent never came.
func (r *run) missing(c *seqChecker, sent int64) float64 {
	for giveUp := time.Now().Add(10 * time.Second); c.good.Load() < sent && time.Now().Before(giveUp); {
		r.sleep(10 * time.Millisecond)
	}
	return float64(max(0, sent-c.good.Load()))
}

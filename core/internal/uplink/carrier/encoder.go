package carrier

import (
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
)

// An Emit publishes one message. The payload is valid only during the call.
// Single is the message's sample, or nil for a batch.
type Emit func(topic string, payload []byte, single *sample.Sample) error

// An Encoder turns samples into the messages of format json or batch.
type Encoder struct {
	route      *Route
	topics     Topics
	limit      int
	batchTopic string
	dataTopics map[string]string // by path
	buffer     []byte
}

// NewEncoder returns an encoder whose payloads have at most limit bytes.
func (r *Route) NewEncoder(topics Topics, limit int) *Encoder {
	return &Encoder{route: r, topics: topics, limit: limit, batchTopic: topics.Of("batch"), dataTopics: map[string]string{}}
}

// Encode calls emit for each message, in order, until it fails.
func (e *Encoder) Encode(samples []sample.Sample, emit Emit) error {
	if e.route.Uplink.Format == "batch" {
		return e.encodeBatches(samples, emit)
	}
	for i := range samples {
		s := &samples[i]
		if err := emit(e.DataTopic(s.Path), e.Single(s), s); err != nil {
			return err
		}
	}
	return nil
}

// Single returns the payload of a sample's data topic, which is valid until the next call.
func (e *Encoder) Single(s *sample.Sample) []byte {
	if e.buffer = s.AppendJSON(e.buffer[:0]); len(e.buffer) > e.limit {
		e.buffer = e.route.TooLarge(s).AppendJSON(e.buffer[:0])
	}
	return e.buffer
}

// DataTopic returns the topic of a variable.
func (e *Encoder) DataTopic(path string) string {
	topic, known := e.dataTopics[path]
	if !known {
		topic = e.topics.Of("data/" + path)
		e.dataTopics[strings.Clone(path)] = topic
	}
	return topic
}

func (e *Encoder) encodeBatches(samples []sample.Sample, emit Emit) error {
	for len(samples) > 0 {
		taken := e.fillBatch(samples)
		if err := emit(e.batchTopic, e.buffer, nil); err != nil {
			return err
		}
		samples = samples[taken:]
	}
	return nil
}

// fillBatch makes a batch in the buffer, and returns how many samples it took: at least one.
func (e *Encoder) fillBatch(samples []sample.Sample) (taken int) {
	const end = "]}"
	bounds, first := e.route.Uplink.Batch, &samples[0]
	b := sample.AppendString(append(e.buffer[:0], `{"boot":`...), first.Boot)
	b = append(b, `,"samples":[`...)
	start := len(b)
	if b = first.AppendNamed(b); len(b)+len(end) > e.limit {
		b = e.route.TooLarge(first).AppendNamed(b[:start])
	}
	room := min(e.limit, int(bounds.MaxSize)) - len(end)
	for taken = 1; taken < min(len(samples), bounds.MaxSamples) && samples[taken].Boot == first.Boot; taken++ {
		before := len(b)
		if b = samples[taken].AppendNamed(append(b, ',')); len(b) > room {
			b = b[:before]
			break
		}
	}
	b = append(b, end...)
	e.buffer = b
	return taken
}

// TooLarge returns what is published in place of a sample that the broker cannot
// take: a bad one with the same seq, so that subscribers learn of the loss.
func (r *Route) TooLarge(s *sample.Sample) *sample.Sample {
	r.Nag.Warn().Str("variable", s.Path).Msg("a value is too large for the broker, and is published as bad")
	substitute := *s
	substitute.Value, substitute.Text = core.Value{}, ""
	substitute.Quality, substitute.Reason = core.Bad, "the value is too large for the broker"
	return &substitute
}

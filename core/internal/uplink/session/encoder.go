package session

import (
	"bytes"
	"encoding/base64"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
)

// An Emit takes one message. The argument single is the message's only sample, or nil for a batch.
type Emit func(topic string, payload []byte, single *sample.Sample) error

// An Encoder turns samples into the messages of format json, value or batch.
// It appends each payload to the arena, a buffer of the caller's, so that no payload needs copying.
//
// Every limit on the size of a batch counts its JSON before compression.
type Encoder struct {
	up         *Uplink
	topics     Topics
	limit      int // the most bytes in a payload
	splitLimit int // see SplitAt
	batched    int // see Batched
	batchTopic string
	dataTopics map[string]string // by path
	writer     sample.Writer
	compress   compressor // nil without compression
	batchJSON  []byte     // see BatchJSON
}

// NewEncoder returns an encoder whose payloads have at most limit bytes.
func (up *Uplink) NewEncoder(topics Topics, limit int) *Encoder {
	compress := newCompressor(up.Settings.Compression)
	if compress != nil {
		limit -= compressionRoom(limit)
	}
	return &Encoder{
		up: up, topics: topics, limit: limit, splitLimit: limit, compress: compress,
		batchTopic: topics.Of("batch"), dataTopics: map[string]string{},
	}
}

// SplitAt ends each batch before it exceeds limit bytes. Unlike the encoder's own limit, this one costs no value:
// a larger sample travels alone.
func (e *Encoder) SplitAt(limit int) { e.splitLimit = min(e.limit, limit) }

// Batched returns, while a batch is emitted, how many of the samples are in it and in the batches before it.
func (e *Encoder) Batched() int { return e.batched }

// BatchJSON returns, while a batch is emitted, its payload before compression.
func (e *Encoder) BatchJSON() []byte { return e.batchJSON }

// Encode calls emit for each message, in order, until it fails.
func (e *Encoder) Encode(arena *[]byte, samples []sample.Sample, emit Emit) error {
	if e.up.Settings.Format == "batch" {
		return e.encodeBatches(arena, samples, emit)
	}
	bare := e.up.Settings.Format == "value"
	for i := range samples {
		s := &samples[i]
		var err error
		switch {
		case s.History: // always as JSON, since an old value means nothing without its time
			err = emit(e.topics.Of("history/"+s.Path), e.Single(arena, s), s)
		case bare:
			err = emit(e.dataTopic(s.Path), e.bareValue(arena, s), s)
		default:
			err = emit(e.dataTopic(s.Path), e.Single(arena, s), s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Single returns a sample's payload in format json.
func (e *Encoder) Single(arena *[]byte, s *sample.Sample) []byte {
	start := len(*arena)
	b := e.writer.AppendSingle(*arena, s)
	if len(b)-start > e.limit {
		b = e.writer.AppendSingle(b[:start], e.up.TooLarge(s))
	}
	*arena = b
	return b[start:]
}

// bareValue returns a sample's payload in format value, which is empty unless the sample is good.
func (e *Encoder) bareValue(arena *[]byte, s *sample.Sample) []byte {
	start := len(*arena)
	b := *arena
	switch v := s.Value; {
	case s.Quality != core.Good:
	case v.Kind == core.KindString && len(v.Data) > 0:
		b = append(b, bytes.ToValidUTF8(v.Data, []byte("\uFFFD"))...)
	case v.Kind == core.KindBytes && len(v.Data) > 0:
		b = base64.StdEncoding.AppendEncode(b, v.Data)
	default: // an empty text keeps its quotes, or it would pass for a value that is not good
		b = sample.AppendValue(b, v)
	}
	if len(b)-start > e.limit {
		e.up.TooLarge(s)
		b = b[:start]
	}
	*arena = b
	return b[start:]
}

// spareTopics is how many topics of variables that are gone may pile up in the cache, over reloads or from the spool.
const spareTopics = 256

func (e *Encoder) dataTopic(path string) string {
	topic, known := e.dataTopics[path]
	if !known {
		if config, _ := e.up.Gateway.Configuration(); len(e.dataTopics) > len(config.Variables)+spareTopics {
			clear(e.dataTopics)
		}
		topic = e.topics.Whole(e.up.Template.Of(path))
		e.dataTopics[strings.Clone(path)] = topic
	}
	return topic
}

func (e *Encoder) encodeBatches(arena *[]byte, samples []sample.Sample, emit Emit) error {
	topic := e.batchTopic
	if len(samples) > 0 && samples[0].History {
		topic = e.topics.Of("history/batch")
	}
	for all := len(samples); len(samples) > 0; {
		start := len(*arena)
		if e.compress == nil {
			*arena, samples = e.appendBatch(*arena, samples)
			e.batchJSON = (*arena)[start:]
		} else {
			e.batchJSON, samples = e.appendBatch(e.batchJSON[:0], samples)
			*arena = e.compress(*arena, e.batchJSON)
		}
		e.batched = all - len(samples)
		if err := emit(topic, (*arena)[start:], nil); err != nil {
			return err
		}
	}
	return nil
}

// appendBatch appends a batch of at least one of the samples, and returns the rest.
func (e *Encoder) appendBatch(b []byte, samples []sample.Sample) (_ []byte, rest []sample.Sample) {
	const end = "]}"
	bounds, first, start := e.up.Settings.Batch, &samples[0], len(b)
	b = sample.AppendString(append(b, `{"boot":`...), first.Boot)
	b = append(b, `,"samples":[`...)
	before := len(b)
	b = e.writer.AppendNamed(b, first)
	if len(b)-start+len(end) > e.limit {
		b = e.writer.AppendNamed(b[:before], e.up.TooLarge(first))
	}
	room, taken := min(e.splitLimit, int(bounds.MaxSize))-len(end), 1
	for ; taken < min(len(samples), bounds.MaxSamples) && samples[taken].Boot == first.Boot; taken++ {
		before = len(b)
		b = e.writer.AppendNamed(append(b, ','), &samples[taken])
		if len(b)-start > room {
			b = b[:before]
			break
		}
	}
	return append(b, end...), samples[taken:]
}

// TooLarge returns what is published in place of a sample that the broker cannot
// take: a bad one with the same seq, so that subscribers learn of the loss.
func (up *Uplink) TooLarge(s *sample.Sample) *sample.Sample {
	up.SampledLog.Warn().Str("variable", s.Path).Msg("a value is too large for the broker, and is published as bad")
	substitute := *s
	substitute.Value, substitute.Text = core.Value{}, ""
	substitute.Quality, substitute.Reason = core.Bad, "the value is too large for the broker"
	return &substitute
}

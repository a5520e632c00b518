package nats

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"sync"

	natsgo "github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// A message carries samples.
type message struct {
	envelope
	payload []byte
	id      string // by which a stream knows a repeat
	isKey   bool   // it is a copy for the bucket
}

// An envelope is what must be remembered of a message in order to report its refusal.
type envelope struct {
	subject string
	// The message has the samples of its Send from the index first up to, but without, end.
	first, end int32
}

// spareEnvelopes holds lists of envelopes between sends.
var spareEnvelopes = sync.Pool{New: func() any { return new([]envelope) }}

// refuse appends a refusal for each of the message's samples.
func (e envelope) refuse(refused []uplink.Refusal, reason string, temporary bool) []uplink.Refusal {
	for index := e.first; index < e.end; index++ {
		refused = append(refused, uplink.Refusal{Index: int(index), Reason: reason, Temporary: temporary})
	}
	return refused
}

// encodingHeader names the compression of a batch.
const encodingHeader = "Content-Encoding"

// forStream returns a copy that the client may keep. The compression is that of the uplink's batches, or "".
func (m *message) forStream(compression string) *natsgo.Msg {
	msg := &natsgo.Msg{Subject: m.subject, Data: bytes.Clone(m.payload)}
	if m.id != "" {
		msg.Header = natsgo.Header{jetstream.MsgIDHeader: {m.id}}
		if compression != "" { // only a key has no id, and keys are not compressed
			msg.Header.Set(encodingHeader, compression)
		}
	}
	return msg
}

// messageID is the same whenever the same message is sent, by any process.
func messageID(subject string, batchJSON []byte, single *sample.Sample) string {
	content := append(append(make([]byte, 0, 256), subject...), ' ')
	if single != nil {
		content = strconv.AppendUint(append(append(content, single.Boot...), ' '), single.Seq, 10)
	} else {
		content = append(content, batchJSON...)
	}
	sum := sha256.Sum256(content)
	return hex.EncodeToString(sum[:16])
}

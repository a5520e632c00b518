package mqtt

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	packets5 "github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
)

func reading(stream []byte) io.Reader {
	return readerFunc((&socket{reader: bufio.NewReader(bytes.NewReader(stream)), accepted: func() {}}).read)
}

func TestOversizedMessageIsCutAndTheNextIsIntact(t *testing.T) {
	var stream bytes.Buffer
	for _, size := range []int{3 * maxIncoming, 5} {
		p := &packets.PublishPacket{
			FixedHeader: packets.FixedHeader{MessageType: packets.Publish},
			TopicName:   "t",
			Payload:     make([]byte, size),
		}
		if err := p.Write(&stream); err != nil {
			t.Fatal(err)
		}
	}
	r := reading(stream.Bytes())
	for _, want := range []int{maxIncoming - 3, 5} {
		p, err := packets.ReadPacket(r)
		if err != nil || len(p.(*packets.PublishPacket).Payload) != want {
			t.Fatalf("want a payload of %d bytes: %v", want, err)
		}
	}
}

func TestAMessageWithOversizedPropertiesIsPassedOnAndAcknowledged(t *testing.T) {
	user := packets5.User{Key: "k", Value: strings.Repeat("v", 60_000)}
	var stream, wantAcks bytes.Buffer
	for i, properties := range []*packets5.Properties{{User: slices.Repeat([]packets5.User{user}, 20)}, {}} {
		id := uint16(7 + i)
		publish := &packets5.Publish{Topic: "t", QoS: 1, PacketID: id, Payload: []byte("1"), Properties: properties}
		_, _ = publish.WriteTo(&stream) // a buffer takes everything
		_, _ = (&packets5.Puback{PacketID: id, Properties: &packets5.Properties{}}).WriteTo(&wantAcks)
	}
	s := &socket{
		reader: bufio.NewReader(&stream), group: session.NewConnGroup(), level: level5,
		explain: func(err error) error { return err },
	}
	var got []Message
	_ = newVersion5(s, func(m Message) { got = append(got, m) }, nil).readAll(t.Context()) // until the stream ends
	if len(got) != 2 || got[0].Topic != "t" || len(got[0].Payload) < maxIncoming/2 || string(got[1].Payload) != "1" {
		t.Errorf("%d messages came, and not one that is too long and one that is whole", len(got))
	}
	if !bytes.Equal(s.pending, wantAcks.Bytes()) {
		t.Errorf("the broker was sent %x, want %x", s.pending, wantAcks.Bytes())
	}
}

func FuzzIncoming(f *testing.F) {
	f.Add([]byte("\x20\x02\x00\x00\xd0\x00\x40\x02\x00\x01\x32\x06\x00\x01t\x00\x01x"))
	f.Add([]byte("\x30\xff\xff\xff\x7f\x00\x01t"))
	f.Add([]byte("INFO {}\r\n"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		for r := reading(stream); ; {
			var first [1]byte
			if _, err := io.ReadFull(r, first[:]); err != nil {
				return
			}
			header := bufio.NewReaderSize(r, 16) // a read never crosses the header's end
			length, err := binary.ReadUvarint(header)
			if err != nil || length > maxIncoming || header.Buffered() > 0 {
				t.Fatalf("paho would see a length of %d: %v", length, err)
			}
			_, _ = io.CopyN(io.Discard, r, int64(length))
		}
	})
}

func TestTimeSpentBehindTheCatalogStaysGranted(t *testing.T) {
	c := &Conn{client: &Client{Uplink: &session.Uplink{Settings: core.Uplink{Timeout: time.Second}}}, socket: &socket{}}
	c.unconfirmedWeight.Store(16 << 20)
	c.maxWeight.Raise(16 << 20)
	limit := c.newDeadline(false)
	defer limit.timer.Stop()
	limit.started = limit.started.Add(-time.Minute)
	c.unconfirmedWeight.Store(0) // the catalog has just got through
	if c.timeLeft(limit) <= 0 {
		t.Error("the sample behind it is overdue at once")
	}
}

func FuzzIncomingMQTT5(f *testing.F) {
	f.Add([]byte("\x40\x04\x00\x01\x87\x00\x90\x04\x00\x01\x00\x01\xd0\x00\xe0\x01\x8e"))
	f.Add([]byte("\x32\x10\x00\x01t\x00\x01\x09\x02\x00\x00\x00\x05\x08\x00\x01rx"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		s := &socket{
			reader: bufio.NewReader(bytes.NewReader(stream)), group: session.NewConnGroup(), level: level5,
			explain: func(err error) error { return err }, accepted: func() {},
		}
		acknowledged := 0
		v := newVersion5(s, func(Message) {}, func() { acknowledged++ })
		v.publish(&outgoing{topic: "t", qos: 1})
		if err := v.readAll(t.Context()); err == nil || acknowledged > 1 {
			t.Fatalf("one message was acknowledged %d times, and the end was %v", acknowledged, err)
		}
	})
}

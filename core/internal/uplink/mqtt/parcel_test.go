package mqtt

import (
	"bytes"
	"strings"
	"testing"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

func TestAParcelLeavesAsPahoWouldSendIt(t *testing.T) {
	s := &socket{parcels: parcels{}}
	for _, topic := range []string{"t", strings.Repeat("t", 200)} {
		encode := func(payload []byte) []byte {
			var b bytes.Buffer
			p := packets.PublishPacket{FixedHeader: packets.FixedHeader{MessageType: packets.Publish, Qos: 1, Retain: true}, TopicName: topic, MessageID: 7, Payload: payload}
			if err := p.Write(&b); err != nil {
				t.Fatal(err)
			}
			return b.Bytes()
		}
		first, second, plain := bytes.Repeat([]byte{1}, parcelSize), bytes.Repeat([]byte{2}, 3<<20), make([]byte, 16)
		tickets := [][]byte{s.deposit(first), s.deposit(second)}
		var got []byte
		for _, packet := range [][]byte{pingRequest, encode(plain), encode(tickets[1]), encode(tickets[0])} {
			got = s.parcels.appendPacket(got, packet)
		}
		if want := bytes.Join([][]byte{pingRequest, encode(plain), encode(second), encode(first)}, nil); !bytes.Equal(got, want) || len(s.parcels) > 0 {
			t.Errorf("%d bytes left, not %d, and %d parcels stayed", len(got), len(want), len(s.parcels))
		}
	}
}

package mqtt

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"github.com/eclipse/paho.golang/packets"
)

// version5 is the protocol MQTT 5, spoken with the packets of paho.golang.
//
// That library's client is left out. Its Publish either waits for the acknowledgement or discards it, so it cannot
// keep messages in order, have many in flight, and also say which of them the broker refused.
type version5 struct {
	socket  *socket
	receive func(Message)
	// acknowledged is called for each message whose PUBACK has come.
	acknowledged func()
	noWildcards  bool

	mutex   sync.Mutex
	lastID  uint16
	waiting map[uint16]*pendingReply // by packet id
}

func newVersion5(s *socket, receive func(Message), acknowledged func()) *version5 {
	return &version5{socket: s, receive: receive, acknowledged: acknowledged, waiting: map[uint16]*pendingReply{}}
}

// A pendingReply is a reply that is completed by whoever closes done.
type pendingReply struct {
	done       chan struct{}
	packetType byte   // of the awaited answer
	err        error  // may be read once done is closed
	codes      []byte // of a SUBACK, one for each filter
}

func completedReply(err error) *pendingReply {
	r := &pendingReply{done: make(chan struct{}), err: err}
	close(r.done)
	return r
}

func (r *pendingReply) Done() <-chan struct{} { return r.done }

func (r *pendingReply) Error() error {
	if !isDone(r) {
		return nil
	}
	return r.err
}

func isDone(r reply) bool {
	select {
	case <-r.Done():
		return true
	default:
		return false
	}
}

func (v *version5) connect(request connectRequest) (statedLimits, error) {
	connect := &packets.Connect{
		ProtocolName: "MQTT", ProtocolVersion: byte(level5), CleanStart: true, Properties: &packets.Properties{},
		ClientID: request.clientID, KeepAlive: uint16(request.keepalive / time.Second),
		UsernameFlag: request.user != "", Username: request.user,
		PasswordFlag: request.password != "", Password: []byte(request.password),
	}
	if will := request.will; will != nil {
		connect.WillFlag, connect.WillProperties = true, &packets.Properties{}
		connect.WillTopic, connect.WillMessage = will.topic, will.payload
		connect.WillQOS, connect.WillRetain = will.qos, will.retain
	}
	if err := v.socket.writePacket(connect); err != nil {
		return statedLimits{}, err
	}
	packet, err := v.readPacket()
	if err != nil {
		return statedLimits{}, err
	}
	connack, ok := packet.Content.(*packets.Connack)
	if !ok {
		return statedLimits{}, errNotMQTT
	}
	if connack.ReasonCode != 0 {
		return statedLimits{}, newRefusal(connack.ReasonCode, connack.Properties)
	}
	v.noWildcards = isZero(connack.Properties.WildcardSubAvailable)
	v.socket.group.Go(v.readAll)
	return limitsOf(connack.Properties), nil
}

func limitsOf(p *packets.Properties) statedLimits {
	return statedLimits{
		packetSize:   int(min(valueOf(p.MaximumPacketSize), maxPacket)),
		inFlight:     int(valueOf(p.ReceiveMaximum)),
		topicAliases: int(valueOf(p.TopicAliasMaximum)),
		keepalive:    time.Duration(valueOf(p.ServerKeepAlive)) * time.Second,
		noRetain:     isZero(p.RetainAvailable),
		onlyQoS0:     isZero(p.MaximumQOS),
	}
}

// valueOf returns a property's value, or 0 if the property is absent.
func valueOf[T uint16 | uint32](property *T) T {
	if property == nil {
		return 0
	}
	return *property
}

// isZero reports whether a property is present and 0.
func isZero(property *byte) bool { return property != nil && *property == 0 }

func newRefusal(code byte, properties *packets.Properties) *refusal {
	if properties == nil {
		return &refusal{code: code}
	}
	return &refusal{code: code, text: properties.ReasonString}
}

func (v *version5) publish(message *outgoing) reply {
	packet := &packets.Publish{
		Topic: message.topic, Payload: message.payload, QoS: message.qos, Retain: message.retain,
	}
	if message.alias != 0 || message.correlation != nil || message.contentType != "" {
		packet.Properties = &packets.Properties{CorrelationData: message.correlation, ContentType: message.contentType}
	}
	if message.alias != 0 {
		packet.Properties.TopicAlias = new(message.alias)
	}
	if message.aliasOnly {
		packet.Topic = ""
	}
	if message.qos > 0 {
		return v.request(packet, &packet.PacketID, packets.PUBACK)
	}
	if err := v.socket.writePacket(packet); err != nil {
		return completedReply(err)
	}
	return nil
}

func (v *version5) subscribe(filters []string, purpose subscription) (reply, func() []string) {
	packet := &packets.Subscribe{Properties: &packets.Properties{}}
	var refused []string
	for _, filter := range filters {
		if v.noWildcards && hasWildcard(filter) { // the broker would end the connection
			refused = append(refused, filter)
			continue
		}
		packet.Subscriptions = append(packet.Subscriptions, packets.SubOptions{
			Topic: filter, QoS: purpose.qos(), RetainAsPublished: purpose == forCommands, NoLocal: purpose == forOwnTopics,
		})
	}
	answer := completedReply(nil)
	if len(packet.Subscriptions) > 0 {
		answer = v.request(packet, &packet.PacketID, packets.SUBACK)
	}
	return answer, func() []string {
		for i, asked := range packet.Subscriptions {
			if i >= len(answer.codes) || answer.codes[i] >= firstFailure {
				refused = append(refused, asked.Topic)
			}
		}
		return refused
	}
}

func (v *version5) unsubscribe(filters []string) reply {
	packet := &packets.Unsubscribe{Topics: filters, Properties: &packets.Properties{}}
	return v.request(packet, &packet.PacketID, packets.UNSUBACK)
}

// request gives a packet a free id, and sends it.
func (v *version5) request(packet io.WriterTo, id *uint16, answerType byte) *pendingReply {
	v.mutex.Lock()
	if len(v.waiting) == math.MaxUint16 {
		v.mutex.Unlock()
		return completedReply(errors.New("the broker has left every packet id unanswered"))
	}
	v.lastID++
	for v.lastID == 0 || v.waiting[v.lastID] != nil {
		v.lastID++
	}
	answer := &pendingReply{done: make(chan struct{}), packetType: answerType}
	*id, v.waiting[v.lastID] = v.lastID, answer
	v.mutex.Unlock()
	if err := v.socket.writePacket(packet); err != nil {
		return completedReply(err)
	}
	return answer
}

func (v *version5) close() {}

// readAll handles the broker's packets until the connection ends.
func (v *version5) readAll(context.Context) error {
	for {
		packet, err := v.readPacket()
		if err == nil {
			err = v.handle(packet)
		}
		if err != nil {
			return v.socket.fail(err)
		}
	}
}

func (v *version5) readPacket() (*packets.ControlPacket, error) {
	var oversized []byte // the part that the socket passes on of a message that is over maxIncoming
	packet, err := packets.ReadPacket(readerFunc(func(p []byte) (int, error) {
		n, err := v.socket.read(p)
		if v.socket.excess > 0 {
			oversized = append(oversized, p[:n]...)
		}
		return n, err
	}))
	if err != nil && v.socket.cutShort() {
		return packets.ReadPacket(bytes.NewReader(withoutProperties(oversized)))
	}
	return packet, err
}

// withoutProperties takes a PUBLISH that was cut short among its properties, and clears all that follows its packet id.
// What is left has no properties and a payload that is too long, so the message is acknowledged and rejected.
func withoutProperties(publish []byte) []byte {
	const qosBits, numberSize = 0x06, 2
	_, lengthSize := binary.Uvarint(publish[1:])
	topic := publish[1+lengthSize:]
	properties := topic[numberSize+int(binary.BigEndian.Uint16(topic)):]
	if publish[0]&qosBits != 0 {
		properties = properties[numberSize:]
	}
	clear(properties)
	return publish
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (v *version5) handle(packet *packets.ControlPacket) error {
	switch p := packet.Content.(type) {
	case *packets.Publish:
		return v.handleMessage(p)
	case *packets.Puback:
		var err error
		if p.ReasonCode >= firstFailure {
			err = newRefusal(p.ReasonCode, p.Properties)
		}
		if v.complete(packets.PUBACK, p.PacketID, nil, err) {
			v.acknowledged()
		}
	case *packets.Suback:
		v.complete(packets.SUBACK, p.PacketID, p.Reasons, nil)
	case *packets.Unsuback:
		v.complete(packets.UNSUBACK, p.PacketID, nil, nil)
	case *packets.Pingresp: // the socket has counted it
	case *packets.Disconnect:
		if p.ReasonCode < firstFailure {
			return io.EOF
		}
		return newRefusal(p.ReasonCode, p.Properties)
	default:
		return fmt.Errorf("the broker sent an unexpected %s", packet.PacketType())
	}
	return nil
}

// complete ends the wait for an answer, and reports whether a request was waiting for it.
func (v *version5) complete(packetType byte, id uint16, codes []byte, err error) bool {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	answer := v.waiting[id]
	if answer == nil || answer.packetType != packetType {
		return false
	}
	delete(v.waiting, id)
	answer.codes, answer.err = codes, err
	close(answer.done)
	return true
}

func (v *version5) handleMessage(p *packets.Publish) error {
	if p.QoS > 1 {
		return errors.New("the broker sent a message at a higher QoS than that of the subscription")
	}
	message := Message{
		Topic: p.Topic, Payload: p.Payload, Retained: p.Retain, id: p.PacketID, duplicate: p.Duplicate,
		ResponseTopic: p.Properties.ResponseTopic, Correlation: p.Properties.CorrelationData,
	}
	if seconds := p.Properties.MessageExpiry; seconds != nil {
		message.Expiry = new(time.Duration(*seconds) * time.Second)
	}
	v.receive(message)
	if p.QoS == 0 {
		return nil
	}
	return v.socket.writePacket(&packets.Puback{PacketID: p.PacketID, Properties: &packets.Properties{}})
}

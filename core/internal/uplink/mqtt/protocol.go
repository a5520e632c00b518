package mqtt

import "time"

// A protocol speaks one version of MQTT on a socket. Only connect and close wait: the Conn does all other waiting,
// and bounds it.
type protocol interface {
	// connect sends CONNECT, and returns when the broker has accepted it or the socket has been closed.
	connect(request connectRequest) (statedLimits, error)
	// publish queues a message. On MQTT 3.1.1 its payload must stay unchanged until the reply is done.
	// At QoS 0 the reply only says that the message is in the socket's buffer, and it may be nil.
	publish(message *outgoing) reply
	// subscribe returns, beside the reply, a function that gives the refused filters once the reply is done.
	subscribe(filters []string, purpose subscription) (_ reply, refused func() []string)
	unsubscribe(filters []string) reply
	// close releases the library's goroutines, after the connection has ended.
	close()
}

// A reply is the broker's answer to one packet.
type reply interface {
	Done() <-chan struct{}
	// Error is nil until Done is closed. A *refusal concerns only its packet, and any other error the connection.
	Error() error
}

// A connectRequest is the content of a CONNECT packet.
type connectRequest struct {
	clientID, user, password string
	keepalive                time.Duration
	will                     *outgoing // nil for none
}

// statedLimits are what an MQTT 5 broker says about itself when it accepts a connection. The zero value states none.
type statedLimits struct {
	packetSize   int // the most bytes in a packet
	inFlight     int // the most unacknowledged messages
	topicAliases int
	keepalive    time.Duration // replaces the one that the gateway asked for
	noRetain     bool
	onlyQoS0     bool
}

// An outgoing is a message to publish.
type outgoing struct {
	topic   string
	payload []byte
	qos     byte
	retain  bool
	// indivisible marks a message that holds one sample, and that a lower size limit would therefore not shrink.
	indivisible bool
	// onTrial asks for a trial whatever the message's size, if the connection makes trials.
	onTrial bool
	// response marks the copy of a result that goes to its command's response topic.
	response bool

	// The rest is for MQTT 5. With an alias, aliasOnly leaves the topic out.
	alias       uint16
	aliasOnly   bool
	correlation []byte
	contentType string
}

// A subscription is what a set of filters is for, which decides their options.
type subscription int

const (
	// forCommands has QoS 1. On MQTT 5 it keeps the retain flag of live messages.
	forCommands subscription = iota
	// forOwnTopics has QoS 0. On MQTT 5 it spares the link the echo of the connection's own messages.
	forOwnTopics
)

func (s subscription) qos() byte {
	if s == forCommands {
		return 1
	}
	return 0
}

// A Message is an incoming message.
type Message struct {
	Topic   string
	Payload []byte
	// Retained is set if the broker replays the message to a new subscription. If RetainShown is set, Retained is
	// also set on a live message that was published with the retain flag. See Conn.ShowsRetain.
	Retained, RetainShown bool

	// The sender of an MQTT 5 message may say where to answer, and give data that is to come back with the answer.
	ResponseTopic string
	Correlation   []byte
	// Expiry is how much longer an MQTT 5 message is valid, or nil if its sender set no limit.
	Expiry *time.Duration

	id        uint16 // 0 at QoS 0
	duplicate bool   // the DUP flag
}

package mqtt

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
)

const (
	maxPacket = 1<<28 - 1 // MQTT's own limit
	// maxIncoming is the most bytes of a packet that paho sees. It is more than
	// the longest topic and the longest command together.
	maxIncoming = 1 << 20
	// maxBuffered is how many unwritten bytes make a sender wait.
	maxBuffered = 64 << 10
	flushSize   = 32 << 10
	// maxKept is the largest buffer that is used again.
	maxKept = 512 << 10
)

var pingRequest = []byte{packets.Pingreq << 4, 0}

// A socket is the connection as the paho libraries see it. It differs from a real one in ways that make
// sending quick, and that keep paho.mqtt.golang out of the states in which its calls hang:
//
//   - Write never waits. A goroutine sends what has gathered, many packets to a system call.
//   - A failure ends the ConnGroup, and Read returns it only when the socket is closed.
//   - A huge incoming message is cut short. Refusing it would drop the
//     connection, and a retained one would drop every later connection too.
//   - Pings are counted, so that an answer can confirm what was written before.
//   - Every CONNACK code but 0 is a failure. paho.mqtt.golang takes a code that it does not know for success.
type socket struct {
	net.Conn
	group   *session.ConnGroup
	level   level
	explain func(error) error
	// accepted is called when a CONNACK without a failure has come.
	accepted   func()
	firstError atomic.Pointer[error]

	reader  *bufio.Reader
	header  []byte // what paho has yet to read of the current packet's fixed header
	left    int    // how many bytes paho has yet to read of the packet's body
	excess  int    // how many bytes of the packet are over maxIncoming, and are discarded
	scratch [1 + binary.MaxVarintLen32]byte
	answers atomic.Uint64 // acknowledgements and ping responses so far

	mutex   sync.Mutex
	pending []byte
	bypass  payloadBypass
	corked  bool
	// While paused is set, only the first due bytes of pending may be written.
	paused bool
	due    int
	pings  uint64
	pongs  uint64
	// arrived counts the incoming messages, and handledCount those that their handler is done with.
	arrived, handledCount uint64
	changed               chan struct{} // closed, if not nil, when pending is taken, or pongs or handledCount grows

	flush     chan struct{}
	closed    chan struct{}
	closeOnce sync.Once
}

func newSocket(conn net.Conn, group *session.ConnGroup, asked level, explain func(error) error) *socket {
	s := &socket{
		Conn: conn, group: group, level: asked, explain: explain, reader: bufio.NewReaderSize(conn, 16<<10),
		bypass: payloadBypass{}, flush: make(chan struct{}, 1), closed: make(chan struct{}),
	}
	group.Go(s.writeOut)
	group.Go(func(ctx context.Context) error {
		<-ctx.Done()
		_ = conn.SetDeadline(time.Now()) // closing TLS would otherwise wait to say goodbye
		return conn.Close()
	})
	return s
}

// fail ends the connection, and returns the first cause of its end in the user's words.
func (s *socket) fail(err error) error {
	if s.group.Err() == nil && s.firstError.CompareAndSwap(nil, &err) {
		return s.group.Fail(s.explain(err))
	}
	<-s.group.Done()
	return s.group.Err()
}

// cause returns the error that fail was first given, or nil.
func (s *socket) cause() error {
	if err := s.firstError.Load(); err != nil {
		return *err
	}
	return nil
}

// writePacket takes a packet of paho.golang, which writes itself in several parts.
func (s *socket) writePacket(packet io.WriterTo) error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	_, err := packet.WriteTo((*appender)(&s.pending))
	s.wakeUnlessCorked()
	return err
}

// An appender is an io.Writer that appends to a slice.
type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}

// Write takes one whole packet.
func (s *socket) Write(packet []byte) (int, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.queue(packet)
	return len(packet), nil
}

func (s *socket) queue(packet []byte) {
	s.pending = s.bypass.appendPacket(s.pending, packet)
	if packet[0] == pingRequest[0] {
		s.pings++
		s.flushNow() // whoever waits for the answer may be the one who has corked the socket
	}
	s.wakeUnlessCorked()
}

func (s *socket) wakeUnlessCorked() {
	if !s.corked || len(s.pending) >= flushSize {
		s.flushNow()
	}
}

// flushNow has what is queued written, even if the socket is corked.
func (s *socket) flushNow() {
	select {
	case s.flush <- struct{}{}:
	default:
	}
}

// cork(true) holds small writes back so that they leave together, and cork(false) lets them go.
func (s *socket) cork(on bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.corked = on
	if !on && len(s.pending) > 0 {
		s.flushNow()
	}
}

// pause sends a ping and returns its number. Nothing that is written after the ping leaves until resume.
func (s *socket) pause() (mark uint64) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.queue(pingRequest)
	s.paused, s.due = true, len(s.pending)
	s.flushNow()
	return s.pings
}

func (s *socket) resume() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.paused = false
	s.flushNow()
}

// writeOut sends what Write has queued. It needs no deadline: a broker that stops reading also stops answering
// pings, which ends the connection.
func (s *socket) writeOut(ctx context.Context) error {
	var out []byte
	for {
		select {
		case <-s.flush:
		case <-ctx.Done():
			return nil
		}
		s.mutex.Lock()
		size := len(s.pending)
		if s.paused {
			size, s.due = s.due, 0
		}
		out, s.pending = s.pending[:size], append(out[:0], s.pending[size:]...)
		s.notifyChanged()
		s.mutex.Unlock()
		if len(out) == 0 {
			continue
		}
		if _, err := s.Conn.Write(out); err != nil {
			return s.fail(err)
		}
		if cap(out) > maxKept {
			out = nil // do not keep the buffer that a large catalog needed
		}
	}
}

func (s *socket) notifyChanged() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// unless calls done under the lock. It returns nil if done reports true, and otherwise a channel that is closed
// when the answer may have changed.
func (s *socket) unless(done func() bool) <-chan struct{} {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if done() {
		return nil
	}
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// full returns nil if the buffer has room, and otherwise a channel that says when to ask again.
func (s *socket) full() <-chan struct{} {
	return s.unless(func() bool { return len(s.pending) < maxBuffered })
}

// mark returns the number of the next ping, whose answer will confirm all that is written by now.
func (s *socket) mark() uint64 {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.pings + 1
}

func (s *socket) answered(mark uint64) bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.pongs >= mark
}

// unconfirmed returns nil once the ping with the number mark is answered. It sends that ping if nobody has yet.
func (s *socket) unconfirmed(mark uint64) <-chan struct{} {
	return s.unless(func() bool {
		if s.pings < mark {
			s.queue(pingRequest)
		}
		return s.pongs >= mark
	})
}

// handled notes that the handler is done with a message.
func (s *socket) handled() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.handledCount++
	s.notifyChanged()
}

// unhandled returns a function that returns nil once the messages read by now are handled.
func (s *socket) unhandled() func() <-chan struct{} {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	arrived := s.arrived
	return func() <-chan struct{} { return s.unless(func() bool { return s.handledCount >= arrived }) }
}

// Close releases paho's reader, once the group has closed the real connection.
func (s *socket) Close() error {
	s.closeOnce.Do(func() { close(s.closed) })
	return nil
}

// The Conn bounds every wait itself, so paho's deadlines are ignored.

func (s *socket) SetDeadline(time.Time) error      { return nil }
func (s *socket) SetWriteDeadline(time.Time) error { return nil }

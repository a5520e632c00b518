package supervisor

import (
	"bytes"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// A Message goes from the supervisor to a child, over a Unix socket that is the child's standard input.
// The child acknowledges each one with a byte, and the next is sent only after that.
type Message[T any] struct {
	Body T
	// Descriptors travel with the body. Whoever has the Message owns them.
	Descriptors []int
}

// maxDescriptors is how many descriptors go with one write; the kernel's limit is 253.
const maxDescriptors = 200

// Each end of a gob stream keeps a buffer of the largest message that it has had. The first message
// is by far the largest, so it has a stream of its own, and all later messages share a second one.

// A sender is the supervisor's end of the socket.
type sender[T any] struct {
	conn    *net.UnixConn
	encoder *gob.Encoder
	encoded bytes.Buffer
}

// newSender also returns the child's end.
func newSender[T any]() (*sender[T], *os.File, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	own, child := os.NewFile(uintptr(ends[0]), "child"), os.NewFile(uintptr(ends[1]), "supervisor")
	defer own.Close() // FileConn makes a copy
	conn, err := net.FileConn(own)
	if err != nil {
		return nil, nil, errors.Join(err, child.Close())
	}
	s := new(sender[T])
	s.conn, _ = conn.(*net.UnixConn)
	return s, child, nil
}

// send returns once the child has acknowledged the message, or the socket has been closed.
func (s *sender[T]) send(m Message[T]) error {
	defer func() {
		for _, fd := range m.Descriptors {
			_ = unix.Close(fd) // the child has its own copies, or never will
		}
		s.encoded = bytes.Buffer{}
	}()
	encoder := s.encoder
	if encoder == nil {
		encoder, s.encoder = gob.NewEncoder(&s.encoded), gob.NewEncoder(&s.encoded)
	}
	if err := encoder.Encode(m.Body); err != nil {
		return err
	}
	// Descriptors can travel only with data, so each group goes with one byte of the body.
	for left := m.Descriptors; len(left) > 0; left = left[min(len(left), maxDescriptors):] {
		rights := unix.UnixRights(left[:min(len(left), maxDescriptors)]...)
		if _, _, err := s.conn.WriteMsgUnix(s.encoded.Next(1), rights, nil); err != nil {
			return err
		}
	}
	if _, err := s.encoded.WriteTo(s.conn); err != nil {
		return err
	}
	_, err := io.ReadFull(s.conn, make([]byte, 1))
	return err
}

// An Inbox is a child's end of the socket.
type Inbox[T any] struct {
	socket  socketReader
	decoder *gob.Decoder
}

// NewInbox returns the Inbox of a child process.
func NewInbox[T any]() *Inbox[T] {
	return &Inbox[T]{socket: socketReader{control: make([]byte, unix.CmsgSpace(4*maxDescriptors))}}
}

// Receive waits for the next Message. Any error means that the child is to stop.
// It allocates nothing until a message has come.
func (in *Inbox[T]) Receive() (Message[T], error) {
	input := [...]unix.PollFd{{Fd: int32(unix.Stdin), Events: unix.POLLIN}}
	for {
		if _, err := unix.Poll(input[:], -1); !errors.Is(err, unix.EINTR) {
			break
		}
	}
	decoder := in.decoder
	if decoder == nil {
		decoder, in.decoder = gob.NewDecoder(&in.socket), gob.NewDecoder(&in.socket)
	}
	var m Message[T]
	err := decoder.Decode(&m.Body)
	m.Descriptors, in.socket.descriptors = in.socket.descriptors, nil
	return m, err
}

// Acknowledge says that the last Message is in force.
func (in *Inbox[T]) Acknowledge() {
	_, _ = unix.Write(unix.Stdin, in.socket.control[:1]) // any byte will do, and the next Receive notices a closed socket
}

// A socketReader reads standard input, and collects the descriptors that come with the data.
type socketReader struct {
	control     []byte
	descriptors []int
}

func (r *socketReader) Read(b []byte) (int, error) {
	n, controlSize, flags, _, err := unix.Recvmsg(unix.Stdin, b, r.control, unix.MSG_CMSG_CLOEXEC)
	switch {
	case errors.Is(err, unix.EINTR):
		return 0, nil
	case err != nil:
		return 0, err
	case flags&unix.MSG_CTRUNC != 0:
		return 0, errors.New("the process has too many open files to take the shared memory")
	case n == 0:
		return 0, io.EOF
	}
	messages, err := unix.ParseSocketControlMessage(r.control[:controlSize])
	for i := range messages {
		descriptors, _ := unix.ParseUnixRights(&messages[i]) // the supervisor sends nothing else
		r.descriptors = append(r.descriptors, descriptors...)
	}
	return n, err
}

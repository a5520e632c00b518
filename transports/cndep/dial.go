package cndep

import (
	"context"
	"errors"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/transports/internal/port"
)

// dialPause spares the name server, and this host, when there is no name or no route.
const dialPause = time.Second

// A dialer makes a controller's sockets, off the bus thread.
type dialer struct {
	endpoint endpoint
	dials    int
	failed   bool
}

// dial tries the next of the name's addresses at each call.
func (d *dialer) dial(ctx context.Context) (fd port.FD, err error) {
	if d.failed {
		select {
		case <-time.After(dialPause):
		case <-ctx.Done():
		}
	}
	defer func() { d.failed = err != nil }()
	addresses, err := d.endpoint.resolve(ctx)
	if err != nil {
		return -1, err
	}
	address := addresses[d.dials%len(addresses)]
	d.dials++
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(address))
	if failure := (*os.SyscallError)(nil); errors.As(err, &failure) {
		err = failure.Err
	}
	if err != nil {
		return -1, err
	}
	defer conn.Close()
	if conn.LocalAddr().String() == conn.RemoteAddr().String() {
		return -1, errors.New("nothing listens on its port") // so the kernel gave that very port to us
	}
	return detach(conn)
}

// detach returns a descriptor for the socket that Go's poller does not watch once conn is closed.
func detach(conn *net.UDPConn) (port.FD, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	fd := -1
	if failure := raw.Control(func(original uintptr) { fd, err = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) }); failure != nil {
		return -1, failure
	}
	return port.FD(fd), err
}

// reconnect moves a socket to another local port, and reports whether it is still
// usable. Linux takes the port from a UDP socket that is disconnected, and draws
// one when it is connected. None of this waits or allocates, so it suits a bus thread.
func reconnect(fd port.FD) bool {
	peer, known := nameOf(fd, unix.SYS_GETPEERNAME)
	if !known || !connect(fd, &unix.RawSockaddrAny{}) {
		return false
	}
	// Nothing more can arrive now, so the socket's buffer bounds this.
	var discard [1]byte
	for errno := unix.Errno(0); errno == 0 || errno == unix.ECONNREFUSED; {
		_, errno = fd.Read(discard[:])
	}
	if !connect(fd, &peer) {
		return false
	}
	own, known := nameOf(fd, unix.SYS_GETSOCKNAME)
	return known && own != peer // or it would take its own requests for answers
}

func nameOf(fd port.FD, call uintptr) (name unix.RawSockaddrAny, ok bool) {
	size := uint32(unsafe.Sizeof(name))
	_, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)))
	return name, errno == 0
}

func connect(fd port.FD, to *unix.RawSockaddrAny) bool {
	_, _, errno := unix.RawSyscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(to)), unsafe.Sizeof(*to))
	return errno == 0
}

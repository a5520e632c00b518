// Package wire is the I/O under a CAN bus: a SocketCAN interface, a packet socket
// that stands in for one, or a recording played into such a socket. All three
// are a [Socket], so everything above the descriptor is the same code.
package wire

import (
	"encoding/binary"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/internal/port"
)

// Batch is the most packets that one Receive returns.
const Batch = 32

// A Packet is what should be one can_frame or canfd_frame.
type Packet struct {
	Bytes []byte
	// At is the kernel's timestamp.
	At core.Instant
	// Echo marks a frame of the socket's own, which the controller has now sent.
	Echo bool
}

// Info is what is known of a socket when it opens.
type Info struct {
	FD int
	// Echoes says that every frame written comes back once it has been sent.
	Echoes bool
	// Bitrate is the interface's, or 0 if it has none.
	Bitrate int
	// ErrorCount is the greater of the controller's two error counters.
	ErrorCount int
	BusOff     bool
}

// A Socket carries frames. All its methods but Close and Wait suit a bus thread.
type Socket struct {
	info   Info
	player *player // for a recording
	latest core.Instant
	drops  uint32

	headers [Batch]multiHeader
	slots   [Batch]slot
	packets [Batch]Packet
}

// A multiHeader is the kernel's mmsghdr.
type multiHeader struct {
	unix.Msghdr
	length uint32
}

type slot struct {
	vector  unix.Iovec
	control struct {
		unix.Cmsghdr
		stamp [16]byte
	}
	data [canframe.FDSize + 1]byte // so that a packet that is too long does not look right
}

func newSocket(info Info) *Socket {
	// The newer option has 64-bit seconds on 32-bit machines too. With neither,
	// frames get the time at which they are read.
	if unix.SetsockoptInt(info.FD, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1) != nil {
		_ = unix.SetsockoptInt(info.FD, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
	}
	s := &Socket{info: info, latest: core.Now()}
	for i := range s.slots {
		slot, header := &s.slots[i], &s.headers[i]
		slot.vector.Base = &slot.data[0]
		slot.vector.SetLen(len(slot.data))
		header.Iov, header.Control = &slot.vector, (*byte)(unsafe.Pointer(&slot.control))
		header.SetIovlen(1)
		header.SetControllen(int(unsafe.Sizeof(slot.control)))
	}
	return s
}

// Dial connects to the packet socket at path.
func Dial(path string) (*Socket, error) {
	fd, err := port.DialPackets(path)
	if err != nil {
		return nil, err
	}
	return newSocket(Info{FD: int(fd)}), nil
}

// Info describes the socket.
func (s *Socket) Info() Info { return s.info }

// Receive returns the packets that are waiting, if any, which are valid until the
// next call. An error ends the socket, and may come with its last packets: EPIPE
// is a hang-up or the end of a recording, and EIO a recording that cannot be read.
func (s *Socket) Receive() ([]Packet, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.info.FD),
		uintptr(unsafe.Pointer(&s.headers)), Batch, unix.MSG_DONTWAIT, 0, 0)
	if errno == unix.EAGAIN || errno == unix.EINTR {
		return nil, 0
	}
	if errno != 0 {
		return nil, errno
	}
	now, epoch := core.Now(), core.InstantOf(0)
	for i := range int(n) {
		header, slot := &s.headers[i], &s.slots[i]
		at, stamped := now, header.Controllen != 0
		if header.length == 0 && !stamped { // an empty packet would have a timestamp
			return s.packets[:i], s.hangUp()
		}
		if stamped {
			at = epoch.Add(slot.timestamp())
		}
		// The stamp is by the wall clock, which may have been set since.
		s.latest = min(max(at, s.latest), now)
		s.packets[i] = Packet{Bytes: slot.data[:header.length], At: s.latest, Echo: header.Flags&unix.MSG_CONFIRM != 0}
		header.SetControllen(int(unsafe.Sizeof(slot.control)))
	}
	return s.packets[:n], 0
}

func (s *Socket) hangUp() unix.Errno {
	if s.player != nil && s.player.failed.Load() {
		return unix.EIO
	}
	return unix.EPIPE
}

// timestamp returns the time since 1970 in the slot's timespec, of either width.
func (s *slot) timestamp() time.Duration {
	stamp, order := s.control.stamp[:], binary.NativeEndian
	if int(s.control.Len) == unix.CmsgLen(8) {
		return time.Duration(order.Uint32(stamp))*time.Second + time.Duration(order.Uint32(stamp[4:]))
	}
	return time.Duration(order.Uint64(stamp))*time.Second + time.Duration(order.Uint64(stamp[8:]))
}

// Write queues one packet, and does not wait.
func (s *Socket) Write(packet []byte) unix.Errno {
	if s.player != nil {
		return unix.EROFS
	}
	_, errno := port.FD(s.info.FD).Write(packet)
	return errno
}

// Dropped returns how many frames the kernel had no room for since the last call.
// It asks the socket, because the count that SO_RXQ_OVFL attaches to the next frame
// would never tell of drops at the end of a burst.
func (s *Socket) Dropped() int {
	var memory [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(memory))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(s.info.FD), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&memory)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0
	}
	dropped := memory[unix.SK_MEMINFO_DROPS] - s.drops
	s.drops += dropped
	return int(dropped)
}

// Wait returns when there is something to receive, or after the given time.
func (s *Socket) Wait(longest time.Duration) {
	timeout := unix.NsecToTimespec(int64(max(longest, 0)))
	_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(s.info.FD), Events: unix.POLLIN}}, &timeout, nil) // an interrupted wait is only a short one
}

// Close implements io.Closer.
func (s *Socket) Close() error {
	if s.player != nil {
		s.player.stop()
	}
	return unix.Close(s.info.FD)
}

package e2e

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A chaosState is how a link treats its traffic.
type chaosState int32

const (
	chaosSound chaosState = iota
	chaosCut              // connections are closed
	chaosHole             // bytes vanish both ways, and nobody is told
	chaosDeaf             // only the broker's answers vanish
	chaosSlow             // about 30 kB/s, and late
)

// A chaosLink is a TCP relay between a gateway and a broker.
type chaosLink struct {
	address string
	state   atomic.Int32

	mutex sync.Mutex
	open  map[net.Conn]bool
}

func newChaosLink(tb testing.TB, broker string) *chaosLink {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(tb, err)
	l := &chaosLink{address: listener.Addr().String(), open: map[net.Conn]bool{}}
	tb.Cleanup(func() { listener.Close(); l.set(chaosCut) })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go l.serve(near, broker)
		}
	}()
	return l
}

func (l *chaosLink) set(state chaosState) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.state.Store(int32(state)); state == chaosCut {
		for conn := range l.open {
			conn.Close()
		}
		clear(l.open)
	}
}

func (l *chaosLink) serve(near net.Conn, broker string) {
	defer near.Close()
	far, err := net.Dial("tcp", broker)
	if err != nil {
		return
	}
	defer far.Close()
	l.mutex.Lock()
	cut := chaosState(l.state.Load()) == chaosCut
	l.open[near] = true
	l.mutex.Unlock()
	if cut {
		return
	}
	go func() {
		if swallowed := l.relay(near, far, true); !swallowed {
			near.Close()
		}
	}()
	l.relay(far, near, false)
}

// relay copies until the source ends. A stream that has lost bytes stays silent for ever.
func (l *chaosLink) relay(to, from net.Conn, answers bool) (swallowed bool) {
	buffer := make([]byte, 2048)
	for {
		n, err := from.Read(buffer)
		state := chaosState(l.state.Load())
		if swallowed = swallowed || state == chaosHole || state == chaosDeaf && answers; err != nil {
			return swallowed
		}
		if state == chaosSlow {
			time.Sleep(70 * time.Millisecond)
		}
		if !swallowed {
			_, _ = to.Write(buffer[:n]) // the other direction notices a closed connection
		}
	}
}

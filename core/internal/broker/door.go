package broker

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// A door is the MQTT address that users see, joined to the server's own port on
// loopback. The server opens that port before its streams can be put in memory;
// at the door an early client waits instead. TLS ends here as well, so the
// gateway needs no certificate check to reach its own broker. And the door sees
// each SUBSCRIBE, which it passes on in a pause.
type door struct {
	listener net.Listener
	pause    func(ctx context.Context, subscribe func(context.Context))
	ctx      context.Context
	cancel   context.CancelFunc
	workers  sync.WaitGroup
}

func newDoor(listener net.Listener, secure *tls.Config, pause func(context.Context, func(context.Context))) *door {
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	d := &door{listener: listener, pause: pause}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	return d
}

// open lets clients through to inner. The server's limits and timeouts apply to them.
func (d *door) open(inner string) {
	d.workers.Go(func() {
		for {
			client, err := d.listener.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(100 * time.Millisecond) // out of descriptors
			default:
				d.workers.Go(func() { d.join(client, inner) })
			}
		}
	})
}

// linger is how long a client has to take the server's last words.
const linger = time.Second

func (d *door) join(client net.Conn, inner string) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(d.ctx, "tcp", inner)
	if err != nil {
		return
	}
	defer server.Close()
	defer context.AfterFunc(d.ctx, func() { _ = client.SetDeadline(time.Now().Add(linger)) })()
	ctx, hungUp := context.WithCancel(d.ctx)
	defer hungUp()
	answers := &subacks{to: client, framer: framer{kind: packets.Suback}, more: make(chan struct{}, 1)}
	d.workers.Go(func() {
		d.forward(ctx, server, client, answers)
		_ = server.(*net.TCPConn).CloseWrite()
		_ = client.SetWriteDeadline(time.Now().Add(linger))
	})
	if _, err := io.Copy(answers, server); err != nil {
		// Closing with bytes unread would reset the connection under the client's last packets.
		_ = server.SetReadDeadline(time.Now().Add(linger))
		_, _ = io.Copy(io.Discard, server)
	}
}

// forward copies what a client sends, until either side fails.
func (d *door) forward(ctx context.Context, server, client net.Conn, answers *subacks) {
	subscribes, buffer := framer{kind: packets.Subscribe}, make([]byte, 4<<10)
	for {
		n, readErr := client.Read(buffer)
		var err error
		if subscribes.scan(buffer[:n]) {
			d.pause(ctx, func(ctx context.Context) {
				if _, err = server.Write(buffer[:n]); err == nil {
					answers.await(ctx, subscribes.counted)
				}
			})
		} else {
			_, err = server.Write(buffer[:n])
		}
		if err != nil || readErr != nil {
			return
		}
	}
}

// subacks is a writer to a client that counts the SUBACKs on their way.
type subacks struct {
	to     io.Writer
	framer framer
	count  atomic.Int64
	more   chan struct{}
}

func (s *subacks) Write(b []byte) (int, error) {
	if s.framer.scan(b) {
		s.count.Store(int64(s.framer.counted))
		select {
		case s.more <- struct{}{}:
		default:
		}
	}
	return s.to.Write(b)
}

func (s *subacks) await(ctx context.Context, count int) {
	for s.count.Load() < int64(count) {
		select {
		case <-s.more:
		case <-ctx.Done():
			return
		}
	}
}

func (d *door) close() {
	_ = d.listener.Close()
	d.cancel()
	d.workers.Wait()
}

package broker

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

// A door is the MQTT address that users see, joined to the server's own port on
// loopback. The server opens that port before its streams can be put in memory;
// at the door an early client waits instead. TLS ends here as well, so the
// gateway needs no certificate check to reach its own broker.
type door struct {
	listener net.Listener
	ctx      context.Context
	cancel   context.CancelFunc
	workers  sync.WaitGroup
}

func newDoor(listener net.Listener, secure *tls.Config) *door {
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	d := &door{listener: listener}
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
	d.workers.Go(func() {
		_, _ = io.Copy(server, client)
		_ = server.(*net.TCPConn).CloseWrite()
		_ = client.SetWriteDeadline(time.Now().Add(linger))
	})
	if _, err := io.Copy(client, server); err != nil {
		// Closing with bytes unread would reset the connection under the client's last packets.
		_ = server.SetReadDeadline(time.Now().Add(linger))
		_, _ = io.Copy(io.Discard, server)
	}
}

func (d *door) close() {
	_ = d.listener.Close()
	d.cancel()
	d.workers.Wait()
}

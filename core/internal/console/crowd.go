package console

import (
	"context"
	"net"
	"net/http"
	"slices"
	"sync"
)

// A crowd limits the connections. A new one displaces the one whose last request
// began or ended longest ago, so that idle and stalled clients cannot shut out a health check.
type crowd struct {
	mutex sync.Mutex
	open  int
	loose []net.Conn // those that may be displaced, the stalest first
}

func (c *crowd) note(conn net.Conn, state http.ConnState) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.remove(conn)
	if state == http.StateClosed {
		c.open--
		return
	}
	c.loose = append(c.loose, conn)
	if state == http.StateNew {
		if c.open++; c.open > maxConnections {
			_ = c.loose[0].Close() // the newcomer itself, if all others are kept
			c.loose = slices.Delete(c.loose, 0, 1)
		}
	}
}

// keep spares a request's connection until it is answered. It is for those that wait
// on the gateway and not on their client: streams, and commands that were let in.
func (c *crowd) keep(r *http.Request) {
	conn, _ := r.Context().Value(connKey{}).(net.Conn)
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.remove(conn)
}

func (c *crowd) remove(conn net.Conn) {
	c.loose = slices.DeleteFunc(c.loose, func(other net.Conn) bool { return other == conn })
}

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

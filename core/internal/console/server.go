package console

import (
	"cmp"
	"context"
	stdlog "log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/internal/api"
)

// Limits on what clients can make the console hold.
const (
	maxConnections = 64
	maxStreams     = 16
	maxHeader      = 16 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 2 * time.Minute
)

// start makes its first try before it returns, so a gateway that says it is running can be asked.
func (c *Console) start() {
	earlier, _ := os.ReadFile(c.urlFile()) // there need be none
	_ = os.Remove(c.urlFile())
	if c.settings.Listen == "off" {
		return
	}
	listener, err := c.listen(string(earlier))
	if err != nil {
		c.log.Error().Err(err).Msg("the console cannot listen, and keeps trying")
	}
	c.serving.Go(func() {
		for listener == nil {
			select {
			case <-c.running.Done():
				return
			case <-time.After(time.Second):
				listener, _ = c.listen("") // the cause is logged already
			}
		}
		c.serve(listener)
	})
}

func (c *Console) listen(earlierURL string) (net.Listener, error) {
	address := cmp.Or(c.settings.Listen, api.DefaultAddress())
	listener, err := net.Listen("tcp", address)
	if err != nil && c.settings.Listen == "" {
		// Waiting for it would take the port from its owner at that one's next restart.
		c.log.Warn().Err(err).Msg("the console's usual port is taken, so it uses another; set console.listen to choose")
		listener, err = listenAgain(earlierURL)
	}
	if err != nil {
		return nil, err
	}
	url := api.URLOf(listener.Addr().String())
	_ = os.WriteFile(c.urlFile(), []byte(url+"\n"), 0o644) // a disk that fails is reported elsewhere
	c.log.Info().Str("url", url).Bool("commands", c.settings.Commands).Msg("console listening")
	return listener, nil
}

// listenAgain takes a free port: the same as last time if it can, so that an open page outlasts a reload.
func listenAgain(earlierURL string) (net.Listener, error) {
	const loopback = "127.0.0.1:"
	if port, found := strings.CutPrefix(strings.TrimSpace(earlierURL), "http://"+loopback); found {
		if listener, err := net.Listen("tcp", loopback+port); err == nil {
			return listener, nil
		}
	}
	return net.Listen("tcp", loopback+"0")
}

func (c *Console) urlFile() string { return filepath.Join(c.view.Config.StateDir, api.URLFile) }

func (c *Console) serve(listener net.Listener) {
	address, _ := listener.Addr().(*net.TCPAddr)
	server := &http.Server{
		Handler:     c.routes(newGuard(c.view.Config.Name, c.settings, address.IP.IsLoopback(), c.log)),
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader,
		ConnState: c.crowd.note, ConnContext: withConn,
		ErrorLog: stdlog.New(errorLog{c}, "", 0),
	}
	c.serving.Go(func() { _ = server.Serve(listener) }) // it outlasts every error but Close
	<-c.running.Done()
	grace, cancel := context.WithTimeout(context.Background(), 300*time.Millisecond)
	defer cancel()
	_ = server.Shutdown(grace) // Close deals with the rest
	_ = server.Close()
}

// An errorLog keeps net/http's complaints in the form of the gateway's log.
type errorLog struct{ *Console }

func (l errorLog) Write(line []byte) (int, error) {
	l.log.Warn().Bytes("error", line).Msg("trouble in the console")
	return len(line), nil
}

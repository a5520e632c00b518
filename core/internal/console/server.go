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

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core/internal/console/history"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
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
	earlier, _ := diskcall.Do(c.urlFile(), func() ([]byte, error) { // there need be none
		defer os.Remove(c.urlFile())
		return os.ReadFile(c.urlFile())
	})
	if c.settings.Listen == "off" {
		return
	}
	c.recorder = history.New(c.view, c.settings, c.log)
	c.serving.Go(func() { c.recorder.Run(c.running) })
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
		// Retrying would take the port away from the program that owns it, when that program next restarts.
		c.log.Warn().Err(err).Msg("the console's usual port is taken, so it uses another; " +
			"give get and set this gateway's file with --config, or set console.listen")
		listener, err = listenAgain(earlierURL)
	}
	if err != nil {
		return nil, err
	}
	url := api.URLOf(listener.Addr().String())
	if c.settings.TLS != nil {
		url, listener = api.Secured(url), listenWithTLS(listener, c.settings.TLS, c.log)
	}
	c.saveURL(url)
	c.serving.Go(func() { c.keepURLSaved(url) })
	c.log.Info().Str("url", url).Bool("commands", c.settings.Commands).Msg("console listening")
	return listener, nil
}

// saveURL writes the console's address into the state folder, where the command line
// looks for it, unless the file is there. A disk that fails is reported elsewhere.
func (c *Console) saveURL(url string) {
	_ = diskcall.Run(c.urlFile(), func() error {
		if _, err := os.Stat(c.urlFile()); err == nil {
			return nil
		}
		return os.WriteFile(c.urlFile(), []byte(url+"\n"), 0o644)
	})
}

// keepURLSaved writes the file again if the state folder is emptied, until the console stops.
func (c *Console) keepURLSaved(url string) {
	ticker := time.NewTicker(2 * time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.saveURL(url)
		case <-c.running.Done():
			return
		}
	}
}

// listenAgain takes a free port: the same as last time if it can, so that an open page outlasts a reload.
func listenAgain(earlierURL string) (net.Listener, error) {
	const loopback = "127.0.0.1:"
	if _, port, found := strings.Cut(strings.TrimSpace(earlierURL), "://"+loopback); found {
		if listener, err := net.Listen("tcp", loopback+port); err == nil {
			return listener, nil
		}
	}
	return net.Listen("tcp", loopback+"0")
}

func (c *Console) urlFile() string { return filepath.Join(c.stateDir, api.URLFile) }

func (c *Console) serve(listener net.Listener) {
	address, _ := listener.Addr().(*net.TCPAddr)
	g := newGuard(c.name, c.settings, address.IP.IsLoopback(), c.log)
	g.logins = &c.view.Region.Logins
	server := &http.Server{
		Handler:     c.routes(g),
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader,
		ConnState: c.connLimiter.note, ConnContext: withConn,
		ErrorLog: stdlog.New(errorLog{c.log.Sample(&zerolog.BurstSampler{Burst: 5, Period: time.Minute})}, "", 0),
	}
	c.serving.Go(func() { _ = server.Serve(listener) }) // it outlasts every error but Close
	<-c.running.Done()
	grace, cancel := context.WithTimeout(context.Background(), 300*time.Millisecond)
	defer cancel()
	_ = server.Shutdown(grace) // Close deals with the rest
	_ = server.Close()
}

// An errorLog keeps net/http's complaints in the form of the gateway's log. Its logger
// has a rate limit, because every failed TLS handshake is such a complaint.
type errorLog struct{ log zerolog.Logger }

func (l errorLog) Write(line []byte) (int, error) {
	l.log.Warn().Str("error", strings.TrimSpace(string(line))).Msg("trouble in the console")
	return len(line), nil
}

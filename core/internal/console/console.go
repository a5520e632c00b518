// Package console is the gateway's HTTP side: the page, the API behind it and
// behind the command line, the metrics and the health check.
//
// The console only reads the buses' shared memory. It queues nothing without a bound and
// never keeps a bus from reusing its memory, so a slow client slows only itself. With no
// client, its only work is that of package history, which records trends and alarms.
//
// The recent log and the outcome of the last reload come from the supervisor, because
// a reload can restart the process in which the console runs.
//
// The folder page has the page's files, which need no build step. Those in page/uplot are copied
// unchanged from the npm package of uPlot 1.6.32 (MIT licence). Package e2e/browser tests the page.
package console

import (
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"sync"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/console/history"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

//go:embed page
var pageFiles embed.FS

// A Console serves one View.
type Console struct {
	view *view.View
	// These settings cannot change without a restart of the uplink process.
	name, stateDir string
	settings       *core.Console
	// delivering reports whether the uplink process's own loop turns.
	delivering func() bool
	log        zerolog.Logger

	// running ends with Stop.
	running context.Context
	stop    context.CancelFunc
	serving sync.WaitGroup

	connLimiter connLimiter
	streams     chan struct{} // a semaphore
	heavy       chan struct{} // likewise, for answers that are built whole in memory
	frameHub    frameHub
	recorder    *history.Recorder
	reloading   sync.Mutex // held while a client waits for its reload
}

// Start serves in the background, as the configuration says. It cannot fail: an
// address that cannot be had is tried again.
func Start(gateway *view.View, delivering func() bool, log zerolog.Logger) *Console {
	config, _ := gateway.Configuration()
	settings := *cmp.Or(config.Console, &core.Console{}) // a copy, which keeps no replaced configuration in memory
	c := &Console{
		view: gateway, name: config.Name, stateDir: config.StateDir, settings: &settings, delivering: delivering, log: log,
		streams: make(chan struct{}, maxStreams), heavy: make(chan struct{}, 1),
	}
	c.running, c.stop = context.WithCancel(context.Background())
	c.start()
	return c
}

// Stop ends the streams, gives other answers a moment to leave, and closes every connection.
func (c *Console) Stop() {
	c.stop()
	c.serving.Wait()
}

func (c *Console) routes(g *guard) http.Handler {
	mux := http.NewServeMux()
	// The page holds no data, and must load in order to ask for the token.
	page, _ := fs.Sub(pageFiles, "page") // it is embedded
	files := http.FileServerFS(page)
	mux.Handle("GET /{$}", files)
	mux.Handle("GET /{file}", files)
	mux.Handle("GET /uplot/{file}", files)
	mux.HandleFunc("GET /healthz", c.withPlant(c.health))
	mux.HandleFunc("GET /api/login", g.loginMethods)
	mux.HandleFunc("POST /api/login", g.login)
	mux.HandleFunc("POST /api/logout", g.logout)
	mux.HandleFunc("POST /api/reload", c.reload(g))
	for path, handler := range map[string]http.HandlerFunc{
		"/metrics":                c.withPlant(c.metrics),
		"/api/console":            c.withPlant(c.about),
		"/api/status":             c.withPlant(c.status),
		"/api/lateness":           c.withPlant(c.lateness),
		"/api/variables":          c.withPlant(c.variables),
		"/api/schedule/{bus}":     c.withPlant(c.schedule),
		"/api/tree":               c.withPlant(tree),
		"/api/location/{path...}": c.withPlant(locate),
		"/api/config":             c.configuration,
		"/api/history":            c.history,
		"/api/alarms":             c.alarms,
		"/api/events":             c.events,
		"/api/reload":             c.lastReload,
		"/api/watch":              c.watch,
		"/api/frames/{bus...}":    c.frames,
	} {
		mux.Handle("GET "+path, g.reader(handler))
	}
	for _, op := range []core.Op{core.Set, core.Call, core.Refresh} {
		mux.Handle("POST /api/"+op.String()+"/{path...}", c.command(op, g))
	}
	return g.everyone(mux)
}

// withPlant gives a handler the Plant that is in force, for the length of its request.
func (c *Console) withPlant(handler func(http.ResponseWriter, *http.Request, *view.Plant)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		plant := c.view.Acquire()
		defer plant.Release()
		handler(w, r, plant)
	}
}

func reply[T any](w http.ResponseWriter, code int, document T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(document) // only a client that has left makes it fail
}

func refuse(w http.ResponseWriter, code int, format string, args ...any) {
	reply(w, code, api.Error{Error: fmt.Sprintf(format, args...)})
}

package console

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// A guard decides who may read and who may command.
//
// A console on loopback that has no users is open for reading, so it answers only to host
// names that no other site can own; that defeats DNS rebinding. Any other console wants the
// token or a login for reading too. Neither is ever a cookie, so no browser adds it unasked.
//
// Other sites' pages can neither read nor write. There is no CORS, and a command or login with another
// site's Origin or Sec-Fetch-Site is refused. So is a command or login, and on loopback any request, whose
// Host is not an IP address, localhost, the name in listen or one of hosts. Beyond loopback the machine's
// own name is allowed too. The content security policy forbids inline script, frames and turning text into markup.
type guard struct {
	gateway  string
	settings *core.Console
	exposed  bool     // whether other machines can reach the console
	names    []string // in lower case, besides IP addresses
	// log has a rate limit, since anybody can cause its lines. auditLog has none.
	log, auditLog zerolog.Logger

	logins     *shm.Logins
	loggingOut sync.Mutex
	// Tokens and passwords are counted apart, so that no client with the token waits for a password's hash.
	tokenGuesses, passwordGuesses *guessLimiter
}

// A denial is the status and the reason of a refusal.
type denial struct {
	code   int
	reason string
	// retryAfter is how long a client that has guessed too often must wait.
	retryAfter time.Duration
}

func deny(code int, reason string) *denial { return &denial{code: code, reason: reason} }

func newGuard(gateway string, settings *core.Console, loopback bool, log zerolog.Logger) *guard {
	g := &guard{
		gateway: gateway, settings: settings, exposed: !loopback || len(settings.Hosts) > 0,
		names: append([]string{"localhost", hostOf(settings.Listen)}, settings.Hosts...),
		log:   log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Minute}),

		auditLog: log, tokenGuesses: newGuessLimiter(), passwordGuesses: newGuessLimiter(),
	}
	if name, err := os.Hostname(); err == nil && !loopback {
		g.names = append(g.names, name, name+".local")
	}
	for i, name := range g.names {
		g.names[i] = hostOf(name)
	}
	return g
}

func hostOf(address string) string {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(address, "[]"), "."))
}

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; " +
	"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// everyone applies what holds for every request.
func (g *guard) everyone(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		if meant, _ := url.QueryUnescape(r.Header.Get(api.GatewayHeader)); meant != "" && meant != g.gateway {
			refuse(w, http.StatusMisdirectedRequest, "the gateway at this address is not %.128s", meant)
			return
		}
		// A POST gets this check later, where its refusal is logged.
		if d := g.checkHost(r); d != nil && !g.exposed && r.Method != http.MethodPost {
			d.send(w)
			return
		}
		next.ServeHTTP(w, r)
	})
}

type userKey struct{}

// userOf returns the user whose request a reader has let in, or nil.
func userOf(r *http.Request) *core.ConsoleUser {
	user, _ := r.Context().Value(userKey{}).(*core.ConsoleUser)
	return user
}

// reader passes on the requests of those who may read.
func (g *guard) reader(next http.HandlerFunc) http.HandlerFunc {
	if !g.exposed && len(g.settings.Users) == 0 {
		return next
	}
	return func(w http.ResponseWriter, r *http.Request) {
		user, denied := g.identify(r)
		if denied != nil {
			denied.send(w)
			return
		}
		next(w, r.WithContext(context.WithValue(r.Context(), userKey{}, user)))
	}
}

// commander returns why a request may not command, or nil. It also returns the user, if one is known.
func (g *guard) commander(r *http.Request) (*core.ConsoleUser, *denial) {
	if denied := g.checkSite(r); denied != nil {
		return nil, denied
	}
	if !g.settings.Commands {
		return nil, deny(http.StatusForbidden,
			"commands are off on the console; set console.commands: true and a token to allow them")
	}
	user, denied := g.identify(r)
	if user != nil && user.Role != "operator" {
		denied = deny(http.StatusForbidden, user.Name+" is a viewer, and only an operator may do this")
	}
	return user, denied
}

// checkSite refuses a request that another site's page has made a browser send.
func (g *guard) checkSite(r *http.Request) *denial {
	if denied := g.checkHost(r); denied != nil {
		return denied
	}
	if new(http.CrossOriginProtection).Check(r) != nil {
		return deny(http.StatusForbidden, "the request comes from another site's page")
	}
	return nil
}

func (g *guard) checkHost(r *http.Request) *denial {
	host := hostOf(r.Host)
	if _, err := netip.ParseAddr(host); err == nil || host == "" || slices.Contains(g.names, host) {
		return nil
	}
	return deny(http.StatusForbidden,
		"the console does not answer to this host name; use its IP address, or add the name to console.hosts")
}

func (d *denial) send(w http.ResponseWriter) {
	// The challenge is never Basic. A browser would answer that with its own dialog, and then add the password unasked.
	if d.code == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="fieldbridge"`)
	}
	if d.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(d.retryAfter.Seconds())))
	}
	refuse(w, d.code, "%s", d.reason)
}

// originOf names the sender of a request in the log and the journal. The user may be nil.
func originOf(r *http.Request, user *core.ConsoleUser) string {
	if user != nil {
		return "console " + user.Name + "@" + r.RemoteAddr
	}
	return "console " + r.RemoteAddr
}

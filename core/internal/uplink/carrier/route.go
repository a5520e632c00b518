// Package carrier holds what the sessions of every protocol share.
//
// A [Route] is one uplink through all its connections: it knows where to connect
// and as whom, and its [Desk] queues commands and their results. A [Life] is one
// connection: its goroutines, and the first thing that went wrong. An [Encoder]
// turns samples into messages that fit the broker.
package carrier

import (
	"cmp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// A Route is one uplink through all its connections.
type Route struct {
	Config *core.Config
	// Uplink is a copy of the settings with every default filled in.
	Uplink  core.Uplink
	Gateway uplink.Gateway
	Desk    *Desk
	Log     zerolog.Logger
	// Nag is Log for what could happen with every message; it drops all but a few lines a minute.
	Nag zerolog.Logger

	attempts atomic.Uint32
}

// NewRoute prepares an uplink, which the log of commands calls origin.
func NewRoute(config *core.Config, u *core.Uplink, origin string, gateway uplink.Gateway, log zerolog.Logger) *Route {
	r := &Route{Config: config, Uplink: *u, Gateway: gateway, Log: log}
	r.Nag = log.Sample(&zerolog.BurstSampler{Burst: 5, Period: time.Minute})
	r.Uplink.ClientID = cmp.Or(u.ClientID, r.FlatRoot()+"-"+config.Name+"-"+u.Name)
	// Settings that were built in code have not met the defaults in the tags.
	r.Uplink.Timeout = cmp.Or(u.Timeout, 10*time.Second)
	r.Uplink.Keepalive = cmp.Or(u.Keepalive, 15*time.Second)
	r.Uplink.StatusInterval = cmp.Or(u.StatusInterval, 5*time.Second)
	r.Uplink.Batch.MaxSamples = cmp.Or(u.Batch.MaxSamples, 1000)
	r.Uplink.Batch.MaxSize = cmp.Or(u.Batch.MaxSize, 128<<10)
	r.Desk = newDesk(r, origin)
	return r
}

// TakesCommands reports whether the uplink is to subscribe to the command topics. Of several
// to one broker only one does, or a command would run twice, or be both obeyed and rejected.
func (r *Route) TakesCommands() bool {
	var chosen *core.Uplink
	for _, u := range r.Config.Uplinks {
		if u.Format != "sparkplug" && sameAccess(u, &r.Uplink) && (chosen == nil || u.Commands && !chosen.Commands) {
			chosen = u
		}
	}
	return chosen == nil || chosen.Name == r.Uplink.Name
}

// sameAccess reports whether two uplinks see the same topics. Another login may have another account's.
func sameAccess(a, b *core.Uplink) bool {
	access := func(u *core.Uplink) [6]string {
		return [...]string{u.URL, u.User, u.Token, u.TokenFile, u.Credentials, cmp.Or(u.TLS, &core.TLS{}).Cert}
	}
	return access(a) == access(b)
}

// FlatRoot returns the topics' root as one name.
func (r *Route) FlatRoot() string { return strings.ReplaceAll(r.Config.Root, "/", "-") }

// Topics returns the gateway's topics with the given separator between levels.
func (r *Route) Topics(separator string) Topics {
	return Topics{prefix: r.Config.Root + "/" + r.Config.Name + "/", separator: separator}
}

// slowLink is the speed, in bytes a second, that a link is given time for.
const slowLink = 16 << 10

// Patience returns how long the broker may take to answer behind size bytes.
func (r *Route) Patience(size int) time.Duration {
	return r.Uplink.Timeout + time.Duration(size)*time.Second/slowLink
}

// Status returns the status payload, cut down to the state if it is over limit bytes.
func (r *Route) Status(online bool, limit int) []byte {
	if status := r.Gateway.Status(online); len(status) <= limit {
		return status
	}
	if online {
		return []byte(`{"state":"online"}`)
	}
	return []byte(`{"state":"offline"}`)
}

// Topics names one gateway's MQTT topics or NATS subjects.
type Topics struct {
	prefix, separator string
}

// Of returns the topic for levels such as "status" or "data/room1/temperature".
func (t Topics) Of(levels string) string {
	return strings.ReplaceAll(t.prefix+levels, "/", t.separator)
}

// Ops lists the operations that have a command topic.
var Ops = [...]core.Op{core.Set, core.Call, core.Refresh}

// Command reads a command topic, and returns the rest of it after the operation.
func (t Topics) Command(topic string) (op core.Op, rest string, ok bool) {
	for _, op := range Ops {
		if rest, ok := strings.CutPrefix(topic, t.Of(op.String()+"/")); ok {
			return op, rest, true
		}
	}
	return 0, "", false
}

// Package session holds what the sessions of every protocol share.
//
// A session is one connection to a broker, and an [Uplink] is what lasts from one
// connection to the next. The Uplink knows where to connect and as whom, and
// gives that to each [Attempt], which opens the network connection. The Uplink's
// [CommandRelay] passes on commands and keeps their results, and its [DuplicateWatch] notices
// another gateway with the same name.
//
// Each connection has a [ConnGroup], which runs its goroutines and ends at the first
// failure. An [Announcer] keeps its status and catalog topics current, and an [Encoder]
// turns samples into messages that fit the broker.
package session

import (
	"cmp"
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/time/rate"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/service"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/topic"
)

// An Uplink is the state that all connections of one configured uplink share. It holds no buses,
// devices or variables, because a reload replaces those: ask Gateway.Configuration for them.
type Uplink struct {
	// Root, GatewayName and StateDir are the gateway's settings, and Boot is the id of this run.
	Root, GatewayName, StateDir, Boot string
	// Settings is a copy of the uplink's settings with every default filled in. Its Compression is "" for none.
	Settings core.Uplink
	// Service has the rules of the uplink's hosted service. It is zero for any other broker.
	Service service.Service
	// Template gives each variable's data topic.
	Template topic.Template
	// AllUplinks lists the gateway's outside uplinks, including this one.
	AllUplinks []*core.Uplink

	Gateway    uplink.Gateway
	Commands   *CommandRelay
	Duplicates *DuplicateWatch
	Log        zerolog.Logger
	// SampledLog is Log for what could happen with every message. It drops all but a few lines a minute.
	SampledLog zerolog.Logger

	attempts atomic.Uint32
	// These keep to the service's intervals between two connections, and between two subscriptions.
	connects, subscriptions *rate.Limiter
}

// NewUplink prepares an uplink. Origin names it in the log, as "uplink cloud".
func NewUplink(config *core.Config, u *core.Uplink, origin string, gateway uplink.Gateway, log zerolog.Logger) *Uplink {
	self, _ := ParseStatus(gateway.Status(false))
	up := &Uplink{
		Root: config.Root, GatewayName: config.Name, StateDir: config.StateDir, Boot: self.Boot,
		Settings: *u, AllUplinks: config.Uplinks, Gateway: gateway,
		Log: log, SampledLog: log.Sample(&zerolog.BurstSampler{Burst: 5, Period: time.Minute}),
	}
	up.Settings.ClientID = cmp.Or(u.ClientID, up.FlatRoot()+"-"+config.Name+"-"+u.Name)
	// Settings that were built in code, and not loaded from a file, lack the defaults of their struct tags.
	up.Settings.Timeout = cmp.Or(u.Timeout, 10*time.Second)
	up.Settings.Keepalive = cmp.Or(u.Keepalive, 15*time.Second)
	up.Settings.StatusInterval = cmp.Or(u.StatusInterval, 5*time.Second)
	up.Settings.Batch.MaxSamples = cmp.Or(u.Batch.MaxSamples, 1000)
	up.Settings.Batch.MaxSize = cmp.Or(u.Batch.MaxSize, 128<<10)
	if u.Compression == "none" {
		up.Settings.Compression = ""
	}
	up.Service, up.Template = service.Named(u.Service), TemplateOf(u, config.Root, config.Name)
	up.connects = rate.NewLimiter(rate.Every(up.Service.ConnectInterval), 1)
	up.subscriptions = rate.NewLimiter(rate.Every(up.Service.SubscribeInterval), 1)
	up.Commands = newCommandRelay(up, origin)
	up.Duplicates = newDuplicateWatch(up, origin)
	return up
}

// TemplateOf returns the template of an uplink's data topics, for the gateway with that root and name.
func TemplateOf(u *core.Uplink, root, name string) topic.Template {
	nodes, err := endpoint.Parse(u.URL)
	template, _ := topic.Parse(u.Topic, root, name, err == nil && nodes[0].NATS()) // Config.Link has checked it
	return template
}

// CarriesSamples reports whether a topic, written with "/", is one on which the uplink publishes samples.
func (up *Uplink) CarriesSamples(topic string) bool {
	rest, isOwn := strings.CutPrefix(topic, up.Topics("/").Of(""))
	switch level, _, _ := strings.Cut(rest, "/"); {
	case isOwn && (level == "batch" || level == "history"):
		return true
	case isOwn && (level == "status" || level == "catalog" || level == "result"):
		return false
	default: // a template that starts with a placeholder covers NATS's own subjects too
		return up.Template.Covers(topic) && !strings.HasPrefix(topic, "$") && !strings.HasPrefix(topic, "_INBOX/")
	}
}

// TakesCommands reports whether the uplink is to subscribe to the command topics. Of several uplinks
// to one broker only one does, or a command would run twice, or be both obeyed and rejected.
func (up *Uplink) TakesCommands() bool {
	var chosen *core.Uplink
	for _, u := range up.AllUplinks {
		if u.Format != "sparkplug" && sameAccess(u, &up.Settings) && (chosen == nil || u.Commands && !chosen.Commands) {
			chosen = u
		}
	}
	return chosen == nil || chosen.Name == up.Settings.Name
}

// sameAccess reports whether two uplinks see the same topics. The URL does not settle
// that, because two logins on one broker may belong to separate accounts.
func sameAccess(a, b *core.Uplink) bool {
	access := func(u *core.Uplink) [6]string {
		return [...]string{u.URL, u.User, u.Token, u.TokenFile, u.Credentials, cmp.Or(u.TLS, &core.TLS{}).Cert}
	}
	return access(a) == access(b)
}

// PaceSubscription waits until the uplink's service takes another SUBSCRIBE packet.
func (up *Uplink) PaceSubscription(ctx context.Context) error {
	return awaitTurn(ctx, up.subscriptions)
}

func awaitTurn(ctx context.Context, pace *rate.Limiter) error {
	if pace.Wait(ctx) != nil {
		return cmp.Or(context.Cause(ctx), context.DeadlineExceeded) // Wait does not start a wait that would be too long
	}
	return nil
}

// FlatRoot returns the topics' root as one name, with "-" in place of "/".
func (up *Uplink) FlatRoot() string { return strings.ReplaceAll(up.Root, "/", "-") }

// Topics returns the gateway's topics with the given separator between levels.
func (up *Uplink) Topics(separator string) Topics {
	return NewTopics(up.Root, up.GatewayName, separator)
}

// slowestLink is the lowest speed, in bytes a second, that timeouts allow for.
const slowestLink = 16 << 10

// AnswerTimeout returns how long the broker may take to answer when size bytes must cross the link first.
func (up *Uplink) AnswerTimeout(size int) time.Duration {
	return up.Settings.Timeout + time.Duration(size)*time.Second/slowestLink
}

// Topics names one gateway's MQTT topics or NATS subjects.
type Topics struct {
	prefix, separator string
}

// NewTopics returns the topics of the gateway with that root and name.
func NewTopics(root, name, separator string) Topics {
	return Topics{prefix: root + "/" + name + "/", separator: separator}
}

// Of returns the topic for levels such as "status" or "data/room1/temperature".
func (t Topics) Of(levels string) string { return t.Whole(t.prefix + levels) }

// Whole returns a topic that need not lie under the gateway's, such as one from a template, with the right separator.
func (t Topics) Whole(topic string) string { return strings.ReplaceAll(topic, "/", t.separator) }

// Ops lists the operations that have a command topic.
var Ops = [...]core.Op{core.Set, core.Call, core.Refresh}

// Command splits a command topic into its operation and what follows that.
func (t Topics) Command(topic string) (op core.Op, rest string, ok bool) {
	for _, op := range Ops {
		if rest, ok := strings.CutPrefix(topic, t.Of(op.String()+"/")); ok {
			return op, rest, true
		}
	}
	return 0, "", false
}

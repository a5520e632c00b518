package broker

import (
	"bytes"
	"context"
	"net"
	"strings"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/carrier"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/mqtt"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/nats"
)

// A session publishes by MQTT, and takes commands by NATS.
type session struct {
	*mqtt.Session
	commands *nats.Conn
}

// Dialer returns the dialer that connects the gateway to this broker.
func (b *Broker) Dialer(gateway uplink.Gateway) uplink.Dialer {
	route := func(scheme string) *carrier.Route {
		const headerRoom = 4 << 10 // the server counts its headers as payload
		return carrier.NewRoute(b.config, &core.Uplink{
			Name: "embedded", URL: scheme + "://" + b.innerAddress(), Format: "json",
			QoS: b.config.Broker.QoS, Commands: b.config.Broker.Commands,
			Login:   core.Login{User: b.config.Broker.User, Password: b.password},
			Timeout: 30 * time.Second, Keepalive: time.Minute, MaxPayload: maxPayload - headerRoom,
		}, "the embedded broker", gateway, b.log)
	}
	publisher, listener := &mqtt.Client{Route: route("mqtt")}, route("nats")
	return func(ctx context.Context) (uplink.Session, error) {
		commands, err := nats.Connect(ctx, listener, func(context.Context, string) (net.Conn, error) { return b.server.InProcessConn() })
		if err != nil {
			return nil, err
		}
		s := &session{commands: commands}
		if err = commands.Serve(ctx, screenRetained(listener.Topics("."))); err == nil {
			s.Session, err = publisher.Open(ctx, false)
		}
		if err != nil {
			commands.Close()
			return nil, err
		}
		s.Bind(commands.Context())
		return s, nil
	}
}

func (s *session) Close(ctx context.Context) {
	release := s.commands.Bind(ctx)
	_ = s.commands.FlushResults(ctx)
	release()
	s.Session.Close(ctx)
	s.commands.Close()
}

// screenRetained refuses commands that an MQTT client published with the retain flag.
// A NATS subscriber never sees the flag, but it can watch the server store the
// message, which the server finishes before it delivers it.
func screenRetained(topics carrier.Topics) nats.Screen {
	const mostPending = 4 * maxConnections
	stored := map[string][]byte{}
	screen := nats.Screen{Check: func(m *natsgo.Msg) (drop bool, refusal string) {
		if subject, ok := strings.CutPrefix(m.Subject, retainedPrefix); ok {
			if len(stored) >= mostPending { // a client has one at a time, so these were never delivered
				clear(stored)
			}
			stored[subject] = m.Data
			return true, ""
		}
		payload, ok := stored[m.Subject]
		if !ok || m.Header.Get("Nmqtt-Pub") == "" || !bytes.Equal(payload, m.Data) {
			return false, ""
		}
		delete(stored, m.Subject)
		return len(m.Data) == 0, carrier.RefusalRetained // an empty one clears the topic
	}}
	for _, op := range carrier.Ops {
		screen.Subjects = append(screen.Subjects, retainedPrefix+topics.Of(op.String()+"/>"))
	}
	return screen
}

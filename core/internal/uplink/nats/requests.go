package nats

import (
	"context"
	"strconv"
	"strings"
	"weak"

	natsgo "github.com/nats-io/nats.go"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
)

// How many messages may wait between the client's reader and this package.
const (
	commandBacklog = 32768
	queryBacklog   = 256
)

// A CommandFilter checks each command before it is taken. Check also gets the messages on Subjects, in order with
// the commands. It can drop a message, or give a reason to refuse a command.
type CommandFilter struct {
	Subjects []string
	Check    func(*natsgo.Msg) (drop bool, refusal string)
}

// Serve takes commands, and answers requests for the status and the catalog, which
// stand in for MQTT's retained messages. The filter may be the zero value.
func (c *Conn) Serve(ctx context.Context, filter CommandFilter) error {
	// One channel for all operations keeps a client's set and refresh in order.
	commands, queries := make(chan *natsgo.Msg, commandBacklog), make(chan *natsgo.Msg, queryBacklog)
	subjects := map[string]chan *natsgo.Msg{
		c.topics.Of("status"): queries, c.topics.Of("catalog"): queries, c.topics.Of("catalog/*"): queries,
	}
	for _, op := range session.Ops {
		subjects[c.topics.Of(op.String()+"/>")] = commands
	}
	for _, subject := range filter.Subjects {
		subjects[subject] = commands
	}
	for subject, channel := range subjects {
		if _, err := c.client.ChanSubscribe(subject, channel); err != nil {
			return c.fail(err)
		}
	}
	catalog := &catalogCache{up: c.up, limit: c.limit}
	c.each(queries, func(m *natsgo.Msg) error { return c.answer(m, catalog) })
	c.each(commands, func(m *natsgo.Msg) error {
		c.take(m, filter)
		return nil
	})
	c.up.Commands.Serve(c.ConnGroup, c.publishResults)
	return c.flush(ctx)
}

func (c *Conn) each(messages <-chan *natsgo.Msg, handle func(*natsgo.Msg) error) {
	c.Go(func(ctx context.Context) error {
		for {
			select {
			case m := <-messages:
				if err := handle(m); err != nil {
					return err
				}
			case <-ctx.Done():
				return nil
			}
		}
	})
}

func (c *Conn) take(m *natsgo.Msg, filter CommandFilter) {
	var drop bool
	var refusal string
	if filter.Check != nil {
		drop, refusal = filter.Check(m)
	}
	op, rest, ok := c.topics.Command(m.Subject)
	if drop || !ok {
		return
	}
	if strings.Contains(rest, "/") { // it would slip past access rules that name the variable's subject
		refusal = "a NATS subject has . between the device and the variable, not /"
	}
	c.up.Commands.Take(uplink.Request{
		Op: op, Path: strings.ReplaceAll(rest, ".", "/"), Payload: m.Data, Refusal: refusal,
		ResultTopic: c.topics.Of("result/") + rest, Reply: c.replySubject(m),
	})
}

// replySubject returns where to answer m, or "". An answer under the root
// could pass for a sample or a command from this gateway.
func (c *Conn) replySubject(m *natsgo.Msg) string {
	const longest = 1024
	if len(m.Reply) > longest || strings.HasPrefix(m.Reply, strings.ReplaceAll(c.up.Root, "/", ".")+".") {
		return ""
	}
	return m.Reply
}

// A catalogCache keeps the catalog's pages from one request to the next, until a reload or a garbage collection.
type catalogCache struct {
	up       *session.Uplink
	limit    int
	cached   weak.Pointer[[][]byte]
	replaced <-chan struct{}
}

func (c *catalogCache) pages() [][]byte {
	_, replaced := c.up.Gateway.Configuration()
	pages := c.cached.Value()
	if pages == nil || replaced != c.replaced {
		pages = new(c.up.CatalogPages(c.limit))
		c.cached, c.replaced = weak.Make(pages), replaced
	}
	return *pages
}

func (c *Conn) answer(m *natsgo.Msg, catalog *catalogCache) error {
	reply := c.replySubject(m)
	if reply == "" {
		return nil
	}
	if m.Subject == c.topics.Of("status") {
		return c.publish(reply, c.up.Status(true, c.limit))
	}
	page := 1
	if number, ok := strings.CutPrefix(m.Subject, c.topics.Of("catalog/")); ok {
		page, _ = strconv.Atoi(number)
	}
	if pages := catalog.pages(); page >= 1 && page <= len(pages) {
		return c.publish(reply, pages[page-1])
	}
	return c.publish(reply, []byte(`{"error":"the catalog has no such page"}`))
}

func (c *Conn) publishResults(ctx context.Context, results []session.Result) error {
	for _, result := range results {
		for _, subject := range []string{result.Reply, result.Topic} {
			if subject == "" {
				continue
			}
			if err := c.publish(subject, session.FitResult(result.Payload, c.limit)); err != nil {
				return err
			}
		}
	}
	return c.flush(ctx)
}

// FlushResults publishes the results that are ready, before a deliberate Close.
func (c *Conn) FlushResults(ctx context.Context) error {
	if err := c.Err(); err != nil {
		return err
	}
	return c.up.Commands.Flush(ctx, c.publishResults)
}

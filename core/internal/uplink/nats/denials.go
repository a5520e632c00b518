package nats

import (
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"
	"time"

	natsgo "github.com/nats-io/nats.go"
)

const (
	// holdForDenied is how long an uplink waits for someone to correct the access rules.
	holdForDenied = 10 * time.Minute
	// forgetDenied is the time without a denial after which every subject is tried again.
	forgetDenied = time.Hour
)

// denials remembers the data subjects that the server's access rules forbid.
//
// A denial ends the connection, so the samples stay in the spool. But a rule that
// shuts out a few variables on purpose must not hold back the others for ever.
type denials struct {
	mutex       sync.Mutex
	subjects    map[string]bool
	first, last time.Time
}

func (d *denials) add(now time.Time, subject string) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if len(d.subjects) == 0 {
		d.first = now
	}
	d.subjects[subject], d.last = true, now
}

// excuse returns the subjects that a new connection gives up, out of so many variables.
func (d *denials) excuse(now time.Time, variables int) map[string]bool {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if now.Sub(d.last) > forgetDenied {
		clear(d.subjects)
	}
	if d.last.Sub(d.first) < holdForDenied || len(d.subjects) > variables/2 {
		return nil
	}
	return maps.Clone(d.subjects)
}

// complain takes the errors with which the server does not end the connection.
func (c *Conn) complain(err error) {
	defer c.complaint.Store(&err)
	_, quoted, _ := strings.Cut(err.Error(), "Publish to ")
	quoted, _ = strconv.QuotedPrefix(quoted)
	subject, _ := strconv.Unquote(quoted)
	data := strings.HasPrefix(subject, c.topics.Of("data/"))
	switch {
	case data || subject == c.topics.Of("batch") || strings.Contains(subject, "$KV."):
		if data && c.denials != nil {
			c.denials.add(time.Now(), subject)
		}
		_ = c.fail(fmt.Errorf("the server's permissions forbid publishing to %s", subject))
	case strings.HasPrefix(subject, "$JS."):
		_ = c.fail(fmt.Errorf("the server's permissions forbid %s; allow it, or set jetstream.create: false", subject))
	case errors.Is(err, natsgo.ErrPermissionViolation) && subject == "" && !c.route.Uplink.Commands && c.mentionsCommands(err):
		// The access rules agree with the settings.
	default:
		c.route.Nag.Warn().Str("error", c.access.Scrub(err.Error())).Msg("the NATS server or client reported an error")
	}
}

func (c *Conn) mentionsCommands(err error) bool {
	_, subject, _ := strings.Cut(err.Error(), `"`)
	_, _, ok := c.topics.Command(subject)
	return ok
}

// settle waits until complain has seen every error that came before a ping's answer.
// The client calls it from another goroutine, so a denied sample could else be confirmed.
func (c *Conn) settle() error {
	const patience = 1000 // in milliseconds, since the client keeps a few errors to itself
	last := c.client.LastError()
	for range patience {
		if seen := c.complaint.Load(); last == nil || seen != nil && errors.Is(*seen, last) || c.Err() != nil {
			return c.Err()
		}
		time.Sleep(time.Millisecond)
		last = c.client.LastError()
	}
	c.complain(last)
	return c.Err()
}

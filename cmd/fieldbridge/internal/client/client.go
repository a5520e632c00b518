// Package client talks to a running gateway's console for the command line, and
// turns what users type into what its API takes.
package client

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/internal/api"
)

const (
	// silenceTimeout is how long a gateway may be silent. Its streams send a line at least every 5 s.
	silenceTimeout = 15 * time.Second
	// commandTimeout covers a command's wait for the bus and every resend.
	commandTimeout = 2 * time.Minute
	maxDocument    = 256 << 20
	maxLine        = 1 << 20
)

// A Client makes requests to one gateway's console.
type Client struct {
	URL   string
	Token string
	// Gateway, if not empty, is the name that the gateway must have.
	Gateway string
	// User and Password are sent in place of the Token, if User is not empty.
	User, Password string

	trusted []*x509.Certificate
	// assumed says that the user named no gateway, so that URL is only the console's default.
	assumed bool
}

// A Refusal is the gateway's answer that it will not do what was asked.
type Refusal struct {
	Code   int
	Reason string
}

func (r *Refusal) Error() string {
	if r.Code == http.StatusUnauthorized && strings.Contains(r.Reason, "login") {
		return r.Reason + "; give --user, or the token in " + TokenVariable + " or with --token-file or --config"
	}
	if r.Code == http.StatusUnauthorized && strings.Contains(r.Reason, "token") {
		return r.Reason + "; give it in " + TokenVariable + ", or with --token-file or --config"
	}
	return r.Reason
}

// httpClient uses no proxy and follows no redirect, so the token goes only where the user said.
// With a connection for each request, net/http never resends a command.
func (c *Client) httpClient(host string) *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			DisableKeepAlives: true, DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
			TLSClientConfig: c.tlsConfig(host),
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

var errSilent = errors.New("it did not answer in time")

// send makes a request. It fails if nobody answers, or if the answer is not in a console's format.
func (c *Client) send(ctx context.Context, method, path string, query url.Values, body []byte) (*http.Response, error) {
	target := url.URL{Path: path, RawQuery: query.Encode()}
	request, err := http.NewRequestWithContext(ctx, method, c.URL+target.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if c.User != "" {
		request.SetBasicAuth(c.User, c.Password)
	} else if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	if c.Gateway != "" {
		request.Header.Set(api.GatewayHeader, url.QueryEscape(c.Gateway))
	}
	response, err := c.httpClient(request.URL.Hostname()).Do(request)
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
		const advice = "start one, or say where it is with --url or --config"
		return nil, &Refusal{Reason: fmt.Sprintf("no gateway answers at %s (%v); %s", c.URL, failure.Err, advice)}
	} else if untrusted, ok := errors.AsType[*Refusal](err); ok {
		return nil, untrusted
	} else if err != nil {
		return nil, c.lost(ctx, errors.Unwrap(err))
	}
	if kind := response.Header.Get("Content-Type"); kind != "application/json" && kind != "application/x-ndjson" {
		defer response.Body.Close()
		if wantsTLS(response) {
			return nil, &Refusal{Reason: c.URL + " speaks TLS; give --config, or --url " + api.Secured(c.URL)}
		}
		return nil, fmt.Errorf("%s answers %q, and is no fieldbridge console; say where that is with --url or --config",
			c.URL, response.Status)
	}
	return response, nil
}

func (c *Client) lost(ctx context.Context, err error) error {
	return fmt.Errorf("lost the gateway at %s: %w", c.URL, cmp.Or(context.Cause(ctx), err, io.EOF))
}

// read returns a response's body, or the refusal in it.
func (c *Client) read(ctx context.Context, response *http.Response) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxDocument))
	if err != nil {
		return nil, c.lost(ctx, err)
	}
	var refusal api.Error
	if response.StatusCode != http.StatusOK && json.Unmarshal(body, &refusal) == nil && refusal.Error != "" {
		return nil, &Refusal{response.StatusCode, refusal.Error}
	}
	return body, nil
}

func exchange[T any](
	ctx context.Context, c *Client, wait time.Duration, method, path string, query url.Values, payload []byte,
) (document T, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, wait, errSilent)
	defer cancel()
	response, err := c.send(ctx, method, path, query, payload)
	if err != nil {
		return document, err
	}
	defer response.Body.Close()
	body, err := c.read(ctx, response)
	if err == nil && json.Unmarshal(body, &document) != nil {
		err = c.notAConsole()
	}
	return document, err
}

func (c *Client) notAConsole() error {
	return fmt.Errorf("the answer from %s is not a fieldbridge console's", c.URL)
}

// Get fetches one of the API's documents.
func Get[T any](ctx context.Context, c *Client, path string, query url.Values) (T, error) {
	return exchange[T](ctx, c, silenceTimeout, http.MethodGet, path, query, nil)
}

// A Command is the payload of set, call or refresh.
type Command struct {
	Value  json.RawMessage `json:"value,omitempty"`
	ID     string          `json:"id,omitempty"`
	Urgent bool            `json:"urgent,omitempty"`
}

// Command sends a command once, and always has a result for it: rejected if it
// certainly did not run, and timeout if the answer was lost.
func (c *Client) Command(ctx context.Context, op, path string, command Command) api.Result {
	payload, err := json.Marshal(command)
	if err != nil {
		return command.Ended("rejected", err)
	}
	result, err := exchange[api.Result](ctx, c, commandTimeout, http.MethodPost, "/api/"+op+"/"+path, nil, payload)
	if err == nil && result.Status == "" {
		err = c.notAConsole()
	}
	if _, refused := errors.AsType[*Refusal](err); refused {
		return command.Ended("rejected", err)
	} else if err != nil {
		return command.Ended("timeout", err)
	}
	return result
}

// Ended returns the result of a command to which the gateway gave none.
func (c Command) Ended(status string, cause error) api.Result {
	result := api.Result{Status: status, Reason: cause.Error()}
	if c.ID != "" {
		result.ID, _ = json.Marshal(c.ID) // a string always marshals
	}
	return result
}

// Follow calls opened, and then passes each of a stream's lines to use. It returns why the stream ended.
func Follow[T any](
	ctx context.Context, c *Client, path string, query url.Values, opened func(), use func(T) error,
) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(silenceTimeout, func() { cancel(errSilent) })
	defer silence.Stop()
	response, err := c.send(ctx, http.MethodGet, path, query, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		_, err := c.read(ctx, response)
		return cmp.Or(err, c.notAConsole())
	}
	opened()
	lines := bufio.NewScanner(response.Body)
	for lines.Buffer(nil, maxLine); lines.Scan(); silence.Reset(silenceTimeout) {
		silence.Stop() // a pager may hold up use for as long as it likes
		var line T
		if len(lines.Bytes()) == 0 {
			continue
		}
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return c.lost(ctx, cmp.Or(lines.Err(), err))
		}
		if err := use(line); err != nil {
			return err
		}
	}
	return c.lost(ctx, cmp.Or(lines.Err(), errors.New("it closed the connection")))
}

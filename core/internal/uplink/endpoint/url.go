// Package endpoint reads what an uplink needs to reach its broker: the URL, and
// the files with secrets and certificates. The check of a configuration and each
// connection attempt use the same code, so what passes the one works in the other.
//
// A URL may hold a password, and a mistyped one may hold it anywhere, so no error
// here quotes a URL or a file's content.
package endpoint

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

// A Node is one address of a broker.
type Node struct {
	Scheme  string
	Address string // host:port
	// Resource is the path and query of a WebSocket URL, which may hold a token.
	Resource       string
	User, Password string
}

// String returns the node's URL without anything that could be secret.
func (n Node) String() string { return n.Scheme + "://" + n.Address }

// NATS reports whether the node speaks NATS rather than MQTT.
func (n Node) NATS() bool { return n.Scheme == "nats" || n.Scheme == "tls" }

// Secure reports whether the connection uses TLS.
func (n Node) Secure() bool { return n.Scheme == "mqtts" || n.Scheme == "wss" || n.Scheme == "tls" }

// WebSocket reports whether MQTT runs over a WebSocket.
func (n Node) WebSocket() bool { return n.Scheme == "ws" || n.Scheme == "wss" }

const (
	maxNodes   = 16
	schemeList = "mqtt://, mqtts://, ws://, wss://, nats:// or tls://"
	escapeHint = "in a user name or password, write @ / ? # % and spaces as %40 %2F %3F %23 %25 and %20"
)

var (
	defaultPorts = map[string]string{
		"mqtt": "1883", "mqtts": "8883", "ws": "80", "wss": "443", "nats": "4222", "tls": "4222",
	}
	otherNames = map[string]string{"tcp": "mqtt", "ssl": "mqtts", "http": "ws", "https": "wss"}
	separator  = lazy.Regexp(`,\s*([A-Za-z]+://)`)
)

// Parse reads a URL, or several with commas between them. Later nodes
// take the user and password of the first unless they have their own.
func Parse(text string) ([]Node, error) {
	parts := strings.Split(separator().ReplaceAllString(strings.TrimSpace(text), "\n$1"), "\n")
	if len(parts) > maxNodes {
		return nil, fmt.Errorf("at most %d nodes can be listed", maxNodes)
	}
	nodes := make([]Node, len(parts))
	for i, part := range parts {
		node, err := parseNode(strings.TrimSpace(part))
		if err == nil && i > 0 && node.Scheme != nodes[0].Scheme {
			err = errors.New("all nodes need the same scheme")
		}
		if err != nil && len(parts) > 1 {
			err = fmt.Errorf("node %d: %w", i+1, err)
		}
		if err != nil {
			return nil, err
		}
		if node.User == "" {
			node.User, node.Password = nodes[0].User, nodes[0].Password
		}
		nodes[i] = node
	}
	return nodes, nil
}

func parseNode(text string) (Node, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	node := Node{Scheme: strings.ToLower(scheme)}
	if name, known := otherNames[node.Scheme]; known {
		return node, fmt.Errorf("the scheme is not known; write %s:// for %s://", name, node.Scheme)
	}
	if defaultPorts[node.Scheme] == "" {
		return node, errors.New("the scheme is missing or not known; start with " + schemeList)
	}
	u, err := url.Parse(node.Scheme + "://" + rest)
	if err != nil || strings.Contains(rest, "#") || strings.Contains(u.Path+u.RawQuery, "@") {
		if strings.Contains(rest, "@") {
			return node, errors.New("this is not scheme://user:password@host:port; " + escapeHint)
		}
		return node, errors.New("this is not scheme://host:port with a number for the port")
	}
	port := cmp.Or(u.Port(), defaultPorts[node.Scheme])
	node.Address = net.JoinHostPort(u.Hostname(), port)
	node.User = u.User.Username()
	node.Password, _ = u.User.Password()
	if node.WebSocket() {
		node.Resource = u.RequestURI()
	}
	switch {
	case u.Hostname() == "":
		return node, errors.New("the host is missing")
	case strings.Contains(u.Hostname(), ":") && !strings.HasPrefix(u.Host, "["):
		return node, errors.New("an IPv6 address needs brackets, as [::1]:1883")
	case !ValidHost(u.Hostname()):
		return node, errors.New("the host is neither an IP address nor a DNS name in ASCII")
	case !ValidPort(port) || strings.HasSuffix(u.Host, ":"):
		return node, errors.New("the port is not a number from 1 to 65535")
	case !node.WebSocket() && u.RequestURI() != "/":
		return node, errors.New("only ws:// and wss:// take a path or a query; root sets the start of the topics")
	case node.User == "" && node.Password != "":
		return node, errors.New("a password needs a user")
	}
	return node, nil
}

// ValidHost reports whether host is an IP address or has the form of a DNS name.
func ValidHost(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	const digits = "0123456789"
	const allowed = digits + "_-abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
	for label := range strings.SplitSeq(strings.TrimSuffix(host, "."), ".") {
		if label == "" || label[0] == '-' || strings.Trim(label, allowed) != "" {
			return false
		}
	}
	return len(host) <= 253 && strings.Trim(host, digits+".") != "" // only digits is a mistyped IP address
}

// ValidPort reports whether port is a TCP port's number.
func ValidPort(port string) bool {
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0
}

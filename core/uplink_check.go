package core

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/service"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

func (c *Config) checkUplinks(problems *Problems) {
	if c.Broker != nil {
		c.Broker.check(problems)
	}
	names, identities := nameSet{}, map[[3]string]string{}
	for _, u := range c.Uplinks {
		names.claim("uplink", u.Name, u.At, problems)
		u.applyService(c.Name)
		nodes := u.check(problems)
		if len(nodes) == 0 || nodes[0].NATS() {
			continue
		}
		claim := func(key, identity, consequence string) {
			entry := [3]string{nodes[0].Address, key, identity}
			if other, taken := identities[entry]; taken {
				problems.Errorf(u.At.Key(key), "uplink %s is on the same broker %s", other, consequence)
			}
			identities[entry] = u.Name
		}
		if u.ClientID != "" {
			claim("client_id", u.ClientID, "with the same client_id, so each would disconnect the other")
		}
		if ids := cmp.Or(u.Sparkplug, &Sparkplug{}); u.Format == "sparkplug" {
			claim("sparkplug", ids.Group+"/"+ids.Node, "as the same edge node; set sparkplug.node")
		}
	}
}

// A settingRule is one way in which a group of settings can be wrong.
type settingRule struct {
	broken     bool
	key, cause string
}

func checkSettings(at Origin, problems *Problems, rules []settingRule) {
	for _, rule := range rules {
		if rule.broken {
			problems.Errorf(at.Key(rule.key), "%s", rule.cause)
		}
	}
}

// check returns the nodes of the uplink's URL, or nil if that is wrong.
func (u *Uplink) check(problems *Problems) []endpoint.Node {
	u.Login.check(u.At, problems)
	checkSettings(u.At, problems, []settingRule{
		{u.Token != "" && u.TokenFile != "", "token_file", "give token or token_file, not both"},
		{!plainText(u.ClientID), "client_id", "client_id is at most 256 bytes of printable text"},
		{u.Topic != "" && !u.hasDataTopics(), "topic", "topic applies only with format json or value"},
		{u.compresses() && u.Format != "batch", "compression", "compression applies only with format: batch"},
		{u.Sparkplug != nil && u.Format != "sparkplug", "sparkplug", "sparkplug applies only with format: sparkplug"},
	})
	u.checkProxy(problems)
	if u.TLS != nil {
		u.TLS.check(problems)
	}
	if u.JetStream != nil {
		u.JetStream.check(problems)
	}
	if u.Sparkplug != nil {
		u.Sparkplug.check(problems)
	}
	nodes, err := endpoint.Parse(u.URL)
	if err != nil {
		problems.Errorf(u.At.Key("url"), "url: %v", err)
		return nil
	}
	u.checkProtocol(nodes[0], problems)
	u.checkService(nodes[0], problems)
	return nodes
}

func (u *Uplink) compresses() bool { return u.Compression != "" && u.Compression != "none" }

func (u *Uplink) checkProxy(problems *Problems) {
	switch word := strings.ToLower(u.Proxy); word {
	case "", endpoint.ProxyEnvironment, endpoint.ProxyOff:
		u.Proxy = word
	default:
		if _, err := endpoint.ParseProxy(u.Proxy); err != nil {
			problems.Errorf(u.At.Key("proxy"), "proxy: %v", err)
		}
	}
}

func (u *Uplink) checkProtocol(node endpoint.Node, problems *Problems) {
	const needsNATS = " needs a nats:// or tls:// url"
	nats, token := node.NATS(), u.Token != "" || u.TokenFile != ""
	password := u.Password != "" || u.PasswordFile != ""
	user := u.User != "" || node.User != ""
	tokenKey := "token"
	if u.Token == "" {
		tokenKey = "token_file"
	}
	checkSettings(u.At, problems, []settingRule{
		{nats && u.Format == "sparkplug", "format", "Sparkplug runs over MQTT, and url names a NATS server"},
		{nats && u.Retain != nil, "retain", "retain applies only to MQTT; on NATS, jetstream.bucket keeps the latest values"},
		{nats && u.MQTTVersion != "" && u.MQTTVersion != "auto", "mqtt_version", "mqtt_version applies only to MQTT"},
		{!nats && u.JetStream != nil, "jetstream", "jetstream" + needsNATS},
		{!nats && token && u.Service != service.ThingsBoard, tokenKey,
			tokenKey + needsNATS + "; MQTT takes user and password"},
		{!nats && u.Credentials != "", "credentials", "credentials" + needsNATS + "; MQTT takes user and password"},
		{u.TLS != nil && !node.Secure(), "tls",
			"tls is set, but a " + node.Scheme + ":// url is not encrypted; use mqtts://, wss:// or tls://"},
		{!nats && u.TLS != nil && u.TLS.First, "tls", "tls.first applies only to NATS; MQTT always starts with TLS"},
		{u.User != "" && node.User != "", "user", "url already holds a user name"},
		{password && node.Password != "", u.passwordKey(), "url already holds a password"},
		{password && !user, u.passwordKey(), "a password needs a user"},
		{nats && token && user, tokenKey, "give a token or a user, not both"},
		{nats && u.Credentials != "" && (token || user), "credentials", "credentials replace user, password and token"},
	})
	host, _, _ := net.SplitHostPort(node.Address)
	if (password || token || node.Password != "") && !node.Secure() && !loopbackHost(host) {
		problems.Warnf(u.At.Key("url"),
			"the password or token crosses the network unencrypted; use mqtts://, wss:// or tls://")
	}
}

func (l *Login) passwordKey() string {
	if l.Password == "" {
		return "password_file"
	}
	return "password"
}

func (l *Login) check(at Origin, problems *Problems) {
	checkSettings(at, problems, []settingRule{
		{l.Password != "" && l.PasswordFile != "", "password_file", "give password or password_file, not both"},
		{len(l.Password) > endpoint.MaxSecret, "password",
			"password has at most " + strconv.Itoa(endpoint.MaxSecret) + " bytes"},
		{!plainText(l.User), "user", "user is at most 256 bytes of printable text"},
	})
}

func (t *TLS) check(problems *Problems) {
	checkSettings(t.At, problems, []settingRule{
		{t.Cert != "" && t.Key == "", "cert", "cert needs its key"},
		{t.Cert == "" && t.Key != "", "key", "key needs its cert"},
		{!plainText(t.ALPN) || len(t.ALPN) > 255, "alpn", "alpn is at most 255 bytes of printable text"},
		{t.Insecure && t.CA != "", "insecure", "insecure would ignore ca; give one of them"},
	})
	if t.Insecure {
		problems.Warnf(t.At.Key("insecure"),
			"the broker's certificate is not verified, so anyone on the path can pose as the broker")
	}
}

var bucketName = lazy.Regexp(`^[A-Za-z0-9_-]{0,128}$`)

func (j *JetStream) check(problems *Problems) {
	checkSettings(j.At, problems, []settingRule{
		{!bucketName().MatchString(j.Bucket), "bucket", "a bucket's name is at most 128 ASCII letters, digits, _ and -"},
		{j.MaxAge != 0 && j.MaxAge < j.DuplicateWindow, "max_age", "max_age is shorter than duplicate_window"},
	})
}

func (s *Sparkplug) check(problems *Problems) {
	for _, id := range [][2]string{{"group", s.Group}, {"node", s.Node}, {"primary_host", s.PrimaryHost}} {
		if key, text := id[0], id[1]; !plainText(text) || strings.ContainsAny(text, "/+#") {
			problems.Errorf(s.At.Key(key), "%s is at most 256 bytes of printable text, without /, + or #", key)
		}
	}
}

func (b *Broker) check(problems *Problems) {
	for _, address := range []*string{&b.MQTT, &b.NATS} {
		if slices.Contains([]string{"off", "false", "no"}, strings.ToLower(*address)) {
			*address = "off"
		}
	}
	b.Login.check(b.At, problems)
	password := b.Password != "" || b.PasswordFile != ""
	checkSettings(b.At, problems, []settingRule{
		{password && b.User == "", b.passwordKey(), "a password needs a user"},
		{!password && b.User != "", "user", "user needs a password or password_file that is not empty"},
		{b.MQTT == "off" && b.NATS == "off", "mqtt", "mqtt and nats are both off, so nobody could connect"},
		{b.MQTT == b.NATS && b.MQTT != "off" && b.MQTT != "", "nats", "mqtt and nats cannot share an address"},
	})
	b.checkAddress("mqtt", b.MQTT, problems)
	b.checkAddress("nats", b.NATS, problems)
}

func (b *Broker) checkAddress(key, address string, problems *Problems) {
	if address == "off" {
		return
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil || !endpoint.ValidPort(port) || host != "" && !endpoint.ValidHost(host) {
		problems.Errorf(b.At.Key(key), "%s is host:port, as 127.0.0.1:1883, or off", key)
	} else if !loopbackHost(host) && b.User == "" {
		problems.Errorf(b.At.Key(key), "%s can be reached from other machines, "+
			"so the broker needs credentials: user and password; or listen on loopback, 127.0.0.1", address)
	}
}

func loopbackHost(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// plainText reports whether every broker takes text as an identifier.
func plainText(text string) bool {
	unprintable := func(r rune) bool { return !unicode.IsPrint(r) }
	return len(text) <= 256 && utf8.ValidString(text) && !strings.ContainsFunc(text, unprintable)
}

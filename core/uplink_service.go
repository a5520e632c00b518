package core

import (
	"cmp"
	"net"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/service"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/topic"
)

// applyService gives each setting that the user has left out the default of the uplink's service.
func (u *Uplink) applyService(gateway string) {
	nodes, err := endpoint.Parse(u.URL)
	if u.Service == "" || err != nil || nodes[0].NATS() {
		return // check reports a wrong URL
	}
	s := service.Named(u.Service)
	if u.Topic == "" && !u.At.has("format") {
		u.Format = "batch"
	}
	if u.Retain == nil {
		u.Retain = new(false)
	}
	u.MaxPayload = cmp.Or(u.MaxPayload, ByteSize(u.payloadLimit(s)))
	u.MaxRate = cmp.Or(u.MaxRate, float64(s.Defaults.Rate))
	if u.hasDataTopics() {
		u.MaxInFlight = cmp.Or(u.MaxInFlight, s.Defaults.InFlight)
	} else {
		u.MaxInFlight = cmp.Or(u.MaxInFlight, s.Defaults.BatchesInFlight, s.Defaults.InFlight)
	}
	replaceDefault(&u.Keepalive, s.Defaults.Keepalive, u.At, "keepalive")
	replaceDefault(&u.StatusInterval, s.Defaults.StatusInterval, u.At, "status_interval")
	batchAt := *cmp.Or(u.Batch.At, &Origin{})
	replaceDefault(&u.Batch.MaxDelay, s.Defaults.BatchDelay, batchAt, "max_delay")
	replaceDefault(&u.Batch.MaxSize, ByteSize(s.Defaults.BatchSize), batchAt, "max_size")
	// Delivery paces groups of samples, and the parts of a split group leave at once. So a group should fit one message.
	const usualSample = 128 // bytes in a batch
	size := min(u.Batch.MaxSize, u.MaxPayload)
	replaceDefault(&u.Batch.MaxSamples, min(int(size/usualSample), u.Batch.MaxSamples), batchAt, "max_samples")

	node := nodes[0]
	host, port, _ := net.SplitHostPort(node.Address)
	switch {
	case u.Service == service.AWS && node.Scheme == "mqtts" && port == "443" && u.hasCertificate():
		u.TLS.ALPN = cmp.Or(u.TLS.ALPN, "x-amzn-mqtt-ca")
	case u.Service == service.IoTHub:
		replaceDefault(&u.MQTTVersion, "3.1.1", u.At, "mqtt_version")
		u.ClientID = cmp.Or(u.ClientID, gateway)
		if node.User == "" {
			u.User = cmp.Or(u.User, service.HubUser(cmp.Or(cmp.Or(u.TLS, &TLS{}).ServerName, host), u.ClientID))
		}
	}
}

// replaceDefault gives a setting the service's value, unless that value is zero or the user has given the key.
func replaceDefault[T comparable](setting *T, value T, group Origin, key string) {
	if !group.has(key) {
		*setting = cmp.Or(value, *setting)
	}
}

func (u *Uplink) hasCertificate() bool { return u.TLS != nil && u.TLS.Cert != "" }

func (u *Uplink) payloadLimit(s service.Service) int {
	if u.Retain != nil && *u.Retain {
		return cmp.Or(s.MaxRetainedPayload, s.MaxPayload)
	}
	return s.MaxPayload
}

// checkService refuses settings that contradict the uplink's service. A breach of one of the service's
// limits gets only a warning, because limits change, and some can be raised for an account.
func (u *Uplink) checkService(node endpoint.Node, problems *Problems) {
	hub, board := u.Service == service.IoTHub, u.Service == service.ThingsBoard
	if u.SAS != nil && !hub {
		problems.Errorf(u.At.Key("sas"), "sas applies only with service: iot-hub")
	}
	if u.Service == "" {
		return
	}
	if node.NATS() {
		problems.Errorf(u.At.Key("service"), "the service speaks MQTT, and url names a NATS server")
		return
	}
	s := service.Named(u.Service)
	password := u.Password != "" || u.PasswordFile != "" || node.Password != ""
	user, token := u.User != "" || node.User != "", u.Token != "" || u.TokenFile != ""
	checkSettings(u.At, problems, []settingRule{
		{s.FixedTopics && u.Topic != "", "topic", s.Title + " takes only its own topics"},
		{s.FixedTopics && *u.Retain, "retain", s.Title + " retains no messages"},
		{s.FixedTopics && u.compresses() && u.Format == "batch", "compression",
			s.Title + " needs plain JSON; leave out compression"},
		{hub && u.Format != "batch" && u.Format != "json", "format", s.Title + " takes format batch or json"},
		{hub && u.MQTTVersion == "5", "mqtt_version", s.Title + " speaks MQTT 3.1.1"},
		{hub && strings.ContainsAny(u.ClientID, "/+# "), "client_id",
			"client_id is the device's id, without /, + or #"},
		{hub && u.SAS == nil && !password && !u.hasCertificate(), "service",
			s.Title + " needs a login: the device's key in sas.key or sas.key_file, or tls.cert and tls.key"},
		{hub && u.SAS != nil && password, "sas", "give sas or a password, not both"},
		{board && u.Format != "batch" && u.Topic == "", "format",
			s.Title + " has a payload of its own; leave out format"},
		{board && token && user, "user", "give a token or a user, not both"},
		{board && !token && !user && !u.hasCertificate(), "service",
			s.Title + " needs a login: the gateway device's access token in token or token_file"},
	})
	if u.SAS != nil {
		u.SAS.check(problems)
	}
	u.warnOfServiceSettings(s, node, user, problems)
}

func (u *Uplink) warnOfServiceSettings(s service.Service, node endpoint.Node, user bool, problems *Problems) {
	warn := func(broken bool, key, format string, args ...any) {
		if broken {
			problems.Warnf(u.At.Key(key), s.Title+" "+format, args...)
		}
	}
	over := func(value, limit int) bool { return limit != 0 && value > limit }
	warn(s.NeedsTLS && !node.Secure(), "url", "takes only TLS; use mqtts://")
	warn(over(len(u.ClientID), s.MaxClientID), "client_id", "takes at most %d bytes in a client id", s.MaxClientID)
	warn(over(int(u.MaxPayload), u.payloadLimit(s)), "max_payload", "takes at most %dKB", u.payloadLimit(s)>>10)
	warn(over(int(u.MaxRate), s.MaxRate), "max_rate", "may take only %d messages a second", s.MaxRate)
	warn(over(u.MaxInFlight, s.MaxInFlight), "max_in_flight", "may take only %d unconfirmed messages", s.MaxInFlight)
	warn(s.MaxKeepalive != 0 && u.Keepalive > s.MaxKeepalive, "keepalive",
		"takes a keepalive of at most %.0fs", s.MaxKeepalive.Seconds())
	switch u.Service {
	case service.AWS:
		warn(!u.hasCertificate() && !user, "service", "needs tls.cert and tls.key, or a custom authorizer's user")
		warn(u.hasCertificate() && node.WebSocket(), "url", "takes a certificate only on mqtts://, at port 8883 or 443")
		warn(*u.Retain && strings.HasPrefix(u.Topic, awsRules), "retain", "retains nothing under %s", awsRules)
	case service.EventGrid:
		warn(!u.hasCertificate(), "service", "needs tls.cert and tls.key")
		warn(!user, "service",
			"needs the client's authentication name in user, unless it takes that from the certificate")
	}
}

func (s *SAS) check(problems *Problems) {
	if (s.Key == "") == (s.KeyFile == "") {
		problems.Errorf(s.At, "give one of key and key_file")
	} else if _, err := service.DecodeKey(s.Key); s.Key != "" && err != nil {
		problems.Errorf(s.At.Key("key"), "key: %v", err)
	}
}

// warnOfServiceLimits warns if the variables' topics are too long for the uplink's service, or their rate too high.
func (c *Config) warnOfServiceLimits(u *Uplink, template topic.Template, problems *Problems) {
	s := service.Named(u.Service)
	if s.MaxLevels != 0 {
		count, example := 0, ""
		c.eachTopic(u, template, func(name string) {
			if topicTooLong(name, s) {
				count, example = count+1, cmp.Or(example, name)
			}
		})
		if count > 0 {
			problems.Warnf(u.At.Key("service"), "%s takes topics of at most %d levels and %d bytes; %d here are longer, "+
				"such as %s; shorten root, topic or the names", s.Title, s.MaxLevels, s.MaxTopic, count, example)
		}
	}
	if u.Service == "" || u.Service == service.ThingsBoard || !u.hasDataTopics() {
		return
	}
	rate := 0.0
	for v := range c.published(u) {
		period := v.Period
		if v.MinInterval != nil {
			period = max(period, *v.MinInterval)
		}
		if period > 0 {
			rate += float64(time.Second) / float64(period)
		}
	}
	if rate > u.MaxRate && u.MaxRate > 0 {
		problems.Warnf(u.At.Key("service"), "the variables can make %.0f messages a second, and max_rate is %g, "+
			"so a backlog may grow; use format: batch, or min_interval", rate, u.MaxRate)
	}
}

// eachTopic calls use with each of an uplink's topics that could be its longest.
func (c *Config) eachTopic(u *Uplink, template topic.Template, use func(name string)) {
	own := c.Root + "/" + c.Name + "/"
	if u.Format != "sparkplug" {
		use(own + "catalog/2")
	}
	for v := range c.published(u) {
		if u.hasDataTopics() {
			use(template.Of(v.Path))
		}
		if u.Commands && (v.Writable || !u.hasDataTopics()) || u.hasDataTopics() && u.CatchUp == "live_first" {
			use(own + "history/" + v.Path) // no command's topic, and no result's, is longer
		}
	}
}

func topicTooLong(name string, s service.Service) bool {
	if rule, isRule := strings.CutPrefix(name, awsRules); isRule {
		_, name, _ = strings.Cut(rule, "/") // AWS does not count the levels up to the rule's name
	}
	return strings.Count(name, "/") >= s.MaxLevels || len(name) > s.MaxTopic
}

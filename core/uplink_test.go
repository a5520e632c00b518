package core_test

import (
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// uplinkProblems checks the uplinks and the broker in a piece of a configuration.
func uplinkProblems(t *testing.T, text string) core.Problems {
	t.Helper()
	var file struct {
		Broker  *core.Broker   `key:"broker"`
		Uplinks []*core.Uplink `key:"uplinks"`
	}
	if err := settings.Parse(text, &file); err != nil {
		t.Fatal(err)
	}
	var problems core.Problems
	config := core.Config{Root: "r", Broker: file.Broker, Uplinks: file.Uplinks}
	config.Link(&problems)
	config.CheckFiles(&problems)
	return problems
}

func TestUplinkMistakesAreReportedAtTheirLine(t *testing.T) {
	authority := testenv.NewAuthority(t)
	cert, key := authority.Issue("a", time.Hour)
	_, otherKey := authority.Issue("b", time.Hour)
	files := strings.NewReplacer("CERT", cert, "OTHERKEY", otherKey, "KEY", key,
		"EMPTY", testenv.File(t, "\n"), "TEXT", testenv.File(t, "s3cret"))
	const (
		mqtt  = "uplinks: [{name: a, url: 'mqtt://localhost',"
		mqtts = "uplinks: [{name: a, url: 'mqtts://h',"
		nats  = "uplinks: [{name: a, url: 'nats://localhost',"
	)
	for _, c := range [][3]string{ // the first line, the second, and what is said of the second
		{"uplinks: [{name: a,", "url: 'mqtt://u:s3cret@h:x'}]", "url: this is not"},
		{"uplinks: [{name: a,", "url: 'mqtt://u:s3cret@h'}]", "warning: the password or token crosses"},
		{mqtt + "},", "{name: a, url: 'nats://h'}]", "already used"},
		{mqtt + "client_id: c},", "{name: b, url: 'mqtt://localhost:1883', client_id: c}]", "disconnect the other"},
		{mqtt + "format: sparkplug},", "{name: b, url: 'mqtt://localhost', format: sparkplug}]", "same edge node"},
		{mqtt, "jetstream: {}}]", "needs a nats://"},
		{mqtt, "token_file: TEXT}]", "needs a nats://"},
		{mqtt, "password_file: TEXT}]", "needs a user"},
		{mqtt, "sparkplug: {group: g}}]", "only with format"},
		{mqtt, "compression: gzip}]", "only with format: batch"},
		{mqtt + "format: sparkplug,", "compression: zstd}]", "only with format: batch"},
		{mqtts + "service: thingsboard, token: t,", "compression: gzip}]", "ThingsBoard needs plain JSON"},
		{mqtts + "service: iot-hub, client_id: d, password: p,", "compression: gzip}]", "Hub needs plain JSON"},
		{mqtt, "tls: {ca: CERT}}]", "not encrypted"},
		{mqtt + "format: sparkplug,", "sparkplug: {node: a/b}}]", "without /"},
		{mqtt + "user: u,", "password_file: EMPTY}]", "is empty"},
		{mqtt + "user: u,", "password_file: /}]", "not a plain file"},
		{mqtt + "user: u, password: s3cret,", "password_file: TEXT}]", "not both"},
		{mqtts, "tls: {ca: /no/such/file}}]", "no such file"},
		{mqtts, "tls: {ca: TEXT}}]", "no certificate"},
		{mqtts, "tls: {cert: CERT}}]", "needs its key"},
		{mqtts, "tls: {cert: CERT, key: OTHERKEY}}]", "not a certificate and its key"},
		{mqtts, "tls: {insecure: true}}]", "warning: the broker's certificate is not verified"},
		{nats, "format: sparkplug}]", "over MQTT"},
		{nats, "credentials: TEXT}]", "no valid NATS user seed"},
		{nats, "jetstream: {bucket: a.b}}]", "bucket's name"},
		{nats + "user: u,", "token: s3cret}]", "not both"},
		{"broker: {", "mqtt: '0.0.0.0:1883'}", "needs credentials"},
		{"broker: {", "nats: ':4222'}", "needs credentials"},
		{"broker: {", "nats: 'localhost'}", "host:port"},
		{"broker: {", "nats: '127.0.0.1:1883'}", "share an address"},
		{"broker: {mqtt: ':1883',", "user: u}", "needs a password"},
	} {
		problems := uplinkProblems(t, files.Replace(c[0]+"\n  "+c[1]))
		if len(problems) != 1 || problems[0].At.Line != 2 || !strings.Contains(problems[0].String(), c[2]) ||
			strings.Contains(problems[0].Cause, "s3cret") {
			t.Errorf("%s %s gave %v, want %q", c[0], c[1], problems, c[2])
		}
	}
	sound := mqtts + "user: u, password_file: TEXT, tls: {ca: CERT, cert: CERT, key: KEY}}]\n" +
		"broker: {mqtt: ':1883', nats: OFF, user: u, password: p}"
	if problems := uplinkProblems(t, files.Replace(sound)); len(problems) > 0 {
		t.Error(problems)
	}
}

package core

import (
	"net"
	"strings"

	"golang.org/x/crypto/bcrypt"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
)

// Console holds the settings of the web console, the metrics and the HTTP API.
type Console struct {
	At        Origin   `json:"-"`
	Listen    string   `key:"listen" help:"The address to listen on, or off. Default 127.0.0.1:8080, or a free port if that is taken."`
	Commands  bool     `key:"commands" help:"Whether operators, and whoever has the token, may send set, call and refresh, and reload the configuration."`
	Token     string   `key:"token" is:"secret" help:"The secret that commands need, and reading too beyond loopback; best taken from the environment."`
	TokenFile string   `key:"token_file" is:"path" help:"A file that holds the token."`
	Hosts     []string `key:"hosts" max:"32" help:"Host names by which the console is reached, as through a proxy. With any, reading needs the token or a login."`

	TLS   *ConsoleTLS    `key:"tls" help:"Makes the console speak only HTTPS."`
	Users []*ConsoleUser `key:"users" max:"256" help:"The people who may log in. With any, reading needs a login or the token."`

	// TrendMemory is nil for the default.
	TrendMemory    *ByteSize `key:"trend_memory" min:"0B" max:"256MB" help:"The most memory for the history behind the trends; 0B for none. Default 256KB, which holds 256 variables."`
	TrendVariables []string  `key:"trend_variables" max:"256" help:"Patterns of the variables that are recorded first when not all fit in trend_memory, such as press/* or */temperature."`
}

// ConsoleTLS holds the console's certificate.
type ConsoleTLS struct {
	At   Origin `json:"-"`
	Cert string `key:"cert" required:"true" is:"path" help:"The console's certificate chain, in PEM."`
	Key  string `key:"key" required:"true" is:"path" help:"The certificate's private key, in PEM."`
}

// A ConsoleUser is a person who may log in to the console.
type ConsoleUser struct {
	At           Origin `json:"-"`
	Name         string `key:"name" required:"true" is:"name" help:"The name for logging in, which the log gives with each of the user's commands."`
	Role         string `key:"role" default:"viewer" oneof:"viewer operator" help:"A viewer may only read. An operator may also send commands and reload."`
	PasswordHash string `key:"password_hash" required:"true" is:"secret" help:"The password's bcrypt hash, as fieldbridge hash-password prints it."`
}

func (c *Console) check(problems *Problems) {
	if strings.EqualFold(c.Listen, "off") || strings.EqualFold(c.Listen, "false") {
		c.Listen = "off"
	}
	protected := c.Token != "" || c.TokenFile != "" || len(c.Users) > 0
	if c.Listen != "" && c.Listen != "off" {
		host, port, err := net.SplitHostPort(c.Listen)
		switch {
		case err != nil || port != "0" && !endpoint.ValidPort(port) || host != "" && !endpoint.ValidHost(host):
			problems.Errorf(c.At.Key("listen"), "listen is host:port, as 127.0.0.1:8080, or off")
		case !loopbackHost(host) && !protected:
			problems.Errorf(c.At.Key("listen"), "%s can be reached from other machines, "+
				"so the console needs a token or token_file, or users; or listen on loopback, 127.0.0.1", c.Listen)
		case !loopbackHost(host) && len(c.Users) > 0 && c.TLS == nil:
			problems.Warnf(c.At.Key("users"), "without tls, the users' passwords can be read on the network")
		}
	}
	for _, host := range c.Hosts {
		if !endpoint.ValidHost(host) {
			problems.Errorf(c.At.Key("hosts"),
				"hosts are names with no scheme or port, as gateway.example.com, and %q is not", host)
		}
	}
	checkSettings(c.At, problems, []settingRule{
		{c.Token != "" && c.TokenFile != "", "token_file", "give token or token_file, not both"},
		{c.Commands && !protected, "commands", "commands need a token or token_file that is not empty, or users"},
		{
			len(c.Hosts) > 0 && !protected, "hosts",
			"hosts let other machines in, so the console needs a token or token_file, or users",
		},
	})
	c.checkUsers(problems)
	if c.TokenFile == "" {
		c.checkToken(problems)
	}
}

func (c *Console) checkUsers(problems *Problems) {
	// Each step of bcrypt's cost doubles the time of a login. At 14 a small board needs many seconds.
	const hashLength, leastSafeCost, greatestCost = 60, 10, 14
	taken := map[string]bool{}
	for _, user := range c.Users {
		if taken[user.Name] {
			problems.Errorf(user.At.Key("name"), "there are two users named %s", user.Name)
		}
		taken[user.Name] = true
		at := user.At.Key("password_hash")
		cost, err := bcrypt.Cost([]byte(user.PasswordHash))
		switch {
		case user.PasswordHash == "" && !user.At.has("password_hash"): // the missing key is reported already
		case err != nil || len(user.PasswordHash) != hashLength:
			problems.Errorf(at, "password_hash is not a bcrypt hash; make one with: fieldbridge hash-password")
		case cost > greatestCost:
			problems.Errorf(at, "the hash has cost %d, which makes a login too slow; the limit is %d", cost, greatestCost)
		case cost < leastSafeCost:
			problems.Warnf(at, "a hash of cost %d is quick to crack; make one with: fieldbridge hash-password", cost)
		}
	}
}

func (c *Console) checkToken(problems *Problems) {
	const shortest, longest = 16, 1024
	key := "token"
	if c.TokenFile != "" {
		key = "token_file"
	}
	token, err := endpoint.Secret(c.Token, c.TokenFile)
	checkSecretFile(c.At, key, err, problems)
	if len(token) > longest || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		problems.Errorf(c.At.Key(key),
			"the token travels in an HTTP header, so it is at most %d ASCII characters, with no spaces", longest)
	} else if token != "" && len(token) < shortest {
		problems.Warnf(c.At.Key(key),
			"a token of under %d characters can be guessed; make one with: openssl rand -hex 16", shortest)
	}
}

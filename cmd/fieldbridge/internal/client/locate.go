package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/demo"
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/settings"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// The environment variables that stand in for flags.
const (
	URLVariable   = "FIELDBRIDGE_URL"
	TokenVariable = "FIELDBRIDGE_TOKEN"
	// PasswordVariable holds the password of the user that --user names.
	PasswordVariable = "FIELDBRIDGE_PASSWORD"
)

// Locate finds a gateway and its token from the flags, any of which may be empty,
// and then from the environment and the defaults.
func Locate(address, configPath, tokenFile string) (*Client, error) {
	var c Client
	if configPath != "" {
		if err := c.fromConfig(configPath, address == ""); err != nil {
			return nil, err
		}
	}
	named := cmp.Or(address, c.URL, os.Getenv(URLVariable))
	c.assumed = named == ""
	var err error
	c.URL, err = cleanURL(cmp.Or(named, api.URLOf(api.DefaultAddress())))
	if err != nil {
		return nil, err
	}
	if tokenFile != "" {
		c.Token, err = readLine(tokenFile)
		if err != nil {
			return nil, fmt.Errorf("--token-file %s: %w", tokenFile, userfile.Cause(err))
		}
	}
	c.Token = cmp.Or(c.Token, strings.TrimSpace(os.Getenv(TokenVariable)))
	if c.Token == "" {
		c.Token = demo.TokenFor(c.URL)
	}
	if strings.ContainsFunc(c.Token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("a token is one word of ASCII characters, and the one given is not")
	}
	return &c, nil
}

// Identify returns a sentence that says which gateway has the default address, or "" if the user
// named a gateway. The first gateway on a host gets that address, and it may be a forgotten demo.
// Later requests are then refused by any other gateway that takes the address over.
func (c *Client) Identify(ctx context.Context) (notice string, err error) {
	if !c.assumed {
		return "", nil
	}
	about, err := Get[api.Console](ctx, c, "/api/console", nil)
	if err != nil {
		return "", err
	}
	c.Gateway = about.Name
	return fmt.Sprintf("this is the gateway %q, at %s; --config or --url chooses another", about.Name, c.URL), nil
}

// fromConfig reads only what leads to the console. The rest of the file may be half
// edited, or need secrets that this user does not have.
func (c *Client) fromConfig(path string, needURL bool) error {
	var file struct {
		At       core.Origin
		Name     string       `key:"name" required:"true"`
		StateDir string       `key:"state_dir" default:"./state" is:"path"`
		Console  core.Console `key:"console"`
	}
	report := settings.Read(path, userfile.Read, &file)
	if !report.Filled {
		return report.Problems.Err()
	}
	if file.Name == "" && !slices.Contains(report.Unusable(file.At), "name") {
		return fmt.Errorf("%s names no gateway", path)
	}
	c.Gateway, c.Token = file.Name, file.Console.Token
	if file.Console.TokenFile != "" {
		c.Token, _ = readLine(file.Console.TokenFile) // if it is needed, the refusal says how to give it
	}
	if tls := file.Console.TLS; tls != nil {
		_ = c.Trust(tls.Cert) // if this user cannot read it, the system's authorities may still know the certificate
	}
	c.URL, _ = readLine(filepath.Join(file.StateDir, api.URLFile)) // the file may be absent, or unreadable by this user
	switch listen := file.Console.Listen; {
	case c.URL != "" || !needURL:
	case strings.EqualFold(listen, "off") || strings.EqualFold(listen, "false"):
		return fmt.Errorf("%s: the console is off, and this command needs it", file.Console.At.Key("listen"))
	case slices.Contains(report.Unusable(file.Console.At), "listen"):
		return fmt.Errorf("%s: listen cannot be read here; give --url", file.Console.At.Key("listen"))
	case file.Console.TLS != nil:
		c.URL = api.Secured(api.URLOf(cmp.Or(listen, api.DefaultAddress())))
	default:
		c.URL = api.URLOf(cmp.Or(listen, api.DefaultAddress()))
	}
	return nil
}

func readLine(path string) (string, error) {
	data, err := userfile.Read(path)
	return strings.TrimSpace(string(userfile.Text(data))), err
}

// cleanURL takes host:port, :port, or a URL as copied from a browser.
func cleanURL(typed string) (string, error) {
	if !strings.Contains(typed, "://") {
		typed = api.URLOf(typed)
	}
	u, err := url.Parse(typed)
	if err != nil || u.Host == "" || u.User != nil || u.Scheme != "http" && u.Scheme != "https" {
		return "", errors.New("the console's address is written as http://127.0.0.1:8080")
	}
	return u.Scheme + "://" + u.Host + strings.TrimRight(u.EscapedPath(), "/"), nil
}

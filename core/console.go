package core

// Console holds the settings of the web console, the metrics and the HTTP API.
type Console struct {
	At     Origin `json:"-"`
	Listen string `key:"listen" default:"127.0.0.1:8080" help:"The address to listen on."`
}

func (c *Console) check(*Problems) {}

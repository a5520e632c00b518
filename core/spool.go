package core

// Spool holds the store-and-forward settings of one uplink.
type Spool struct {
	At      Origin   `json:"-"`
	Enabled bool     `key:"enabled" default:"true" help:"Whether samples wait on disk while the broker is away."`
	MaxSize ByteSize `key:"max_size" default:"256MB" min:"1MB" max:"1TB" help:"Past this size the oldest samples are dropped and counted."`
}

package core

import "time"

// Broker holds the settings of the embedded broker.
type Broker struct {
	At       Origin `json:"-"`
	MQTT     string `key:"mqtt" default:"127.0.0.1:1883" help:"The address for MQTT clients."`
	NATS     string `key:"nats" default:"127.0.0.1:4222" help:"The address for NATS clients."`
	Commands bool   `key:"commands" help:"Whether the broker's clients may send commands."`
}

// An Uplink holds the settings of one connection to a broker.
type Uplink struct {
	At       Origin `json:"-"`
	Name     string `key:"name" required:"true" is:"name" help:"The uplink's name in the status, the log and the spool."`
	URL      string `key:"url" required:"true" is:"secret" help:"The broker: mqtt, mqtts, ws, wss, nats or tls."`
	Format   string `key:"format" default:"json" oneof:"json batch sparkplug" help:"How samples are published."`
	QoS      int    `key:"qos" default:"1" min:"0" max:"1" help:"The MQTT quality of service."`
	Commands bool   `key:"commands" help:"Whether commands from this broker are obeyed."`
	Batch    Batch  `key:"batch" help:"The bounds of one message with format batch or sparkplug."`
	Spool    Spool  `key:"spool" help:"Store and forward."`
}

// Batch bounds a message that carries several samples.
type Batch struct {
	MaxSamples int           `key:"max_samples" default:"1000" min:"1" max:"10000" help:"The most samples in a message."`
	MaxSize    ByteSize      `key:"max_size" default:"128KB" min:"32KB" max:"1MB" help:"The most bytes in a message."`
	MaxDelay   time.Duration `key:"max_delay" default:"100ms" min:"0s" max:"1m" help:"The longest that a sample waits for others."`
}

func (c *Config) checkUplinks(*Problems) {}

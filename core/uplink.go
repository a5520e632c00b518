package core

import "time"

// Broker holds the settings of the embedded broker.
type Broker struct {
	At       Origin `json:"-"`
	MQTT     string `key:"mqtt" default:"127.0.0.1:1883" help:"The address for MQTT clients, or off."`
	NATS     string `key:"nats" default:"127.0.0.1:4222" help:"The address for NATS clients, or off."`
	QoS      int    `key:"qos" min:"0" max:"1" help:"With 1, samples wait in memory for MQTT clients that have a persistent session."`
	Commands bool   `key:"commands" help:"Whether the broker's clients may send commands."`
	Login
	TLS *BrokerTLS `key:"tls" help:"Makes both addresses speak only TLS."`
}

// BrokerTLS holds the embedded broker's certificate.
type BrokerTLS struct {
	At   Origin `json:"-"`
	Cert string `key:"cert" required:"true" is:"path" help:"The broker's certificate chain, in PEM."`
	Key  string `key:"key" required:"true" is:"path" help:"The certificate's private key, in PEM."`
}

// A Login is a user name and its password.
type Login struct {
	User         string `key:"user" help:"The user name."`
	Password     string `key:"password" is:"secret" help:"The password, best taken from the environment."`
	PasswordFile string `key:"password_file" is:"path" help:"A file that holds the password."`
}

// An Uplink holds the settings of one connection to a broker.
type Uplink struct {
	At       Origin `json:"-"`
	Name     string `key:"name" required:"true" is:"name" help:"The uplink's name in the status, the log and the spool."`
	URL      string `key:"url" required:"true" is:"secret" help:"The broker: mqtt, mqtts, ws, wss, nats or tls. Commas separate the nodes of a cluster."`
	Format   string `key:"format" default:"json" oneof:"json batch sparkplug value" help:"How samples are published."`
	QoS      int    `key:"qos" default:"1" min:"0" max:"1" help:"The MQTT quality of service."`
	Retain   *bool  `key:"retain" help:"Set to false for an MQTT broker that has no retained messages."`
	Commands bool   `key:"commands" help:"Whether commands from this broker are obeyed."`
	Batch    Batch  `key:"batch" help:"The bounds of one message with format batch or sparkplug."`
	Spool    Spool  `key:"spool" help:"Store and forward."`

	Compression string `key:"compression" default:"none" oneof:"none gzip zstd" help:"Compresses each message of format batch."`
	MQTTVersion string `key:"mqtt_version" default:"auto" oneof:"auto 5 3.1.1" help:"The version of MQTT. With auto it is 5, or 3.1.1 if the broker lacks that."`
	Service     string `key:"service" oneof:"aws event-grid iot-hub thingsboard" help:"A hosted service, whose limits, topics and login then apply."`
	Topic       string `key:"topic" help:"The data topic, made from {root}, {gateway}, {device}, {variable} and {path}."`

	Include     []string `key:"include" max:"1024" help:"Patterns of the variables and methods that this uplink publishes and may write, such as press/* or */temperature. Default all."`
	Exclude     []string `key:"exclude" max:"1024" help:"Patterns of the variables and methods that this uplink leaves out."`
	MaxRate     float64  `key:"max_rate" min:"0.001" max:"1000000" help:"The most messages a second. Default: no limit."`
	MaxInFlight int      `key:"max_in_flight" min:"1" max:"65535" help:"The most messages that await the broker's confirmation."`
	CatchUp     string   `key:"catch_up" default:"in_order" oneof:"in_order live_first" help:"Whether live samples wait behind a backlog, or pass it while it goes to the history topics."`

	ClientID string `key:"client_id" help:"The MQTT client id, or the NATS connection name. Default <root>-<gateway>-<uplink>."`
	Login
	Token       string `key:"token" is:"secret" help:"A NATS token or a ThingsBoard access token, best taken from the environment."`
	TokenFile   string `key:"token_file" is:"path" help:"A file that holds the token."`
	Credentials string `key:"credentials" is:"path" help:"A NATS .creds file, or a file with an NKey seed."`
	TLS         *TLS   `key:"tls" help:"Certificates for mqtts, wss and tls."`
	Proxy       string `key:"proxy" is:"secret" help:"A proxy, as http://user:password@host:3128 or socks5://host:1080; or environment for HTTPS_PROXY and HTTP_PROXY; or off."`

	Timeout        time.Duration `key:"timeout" default:"10s" min:"100ms" max:"10m" help:"How long the broker may leave a connection attempt or a message unanswered."`
	Keepalive      time.Duration `key:"keepalive" default:"15s" min:"1s" max:"1h" help:"The MQTT keep-alive time. The broker is pinged three times as often."`
	StatusInterval time.Duration `key:"status_interval" default:"5s" min:"100ms" max:"24h" help:"How often the status is published."`
	MaxPayload     ByteSize      `key:"max_payload" min:"1KB" max:"255MB" help:"The largest payload that the broker accepts, if it does not say."`

	SAS       *SAS       `key:"sas" help:"The device's key with service iot-hub, from which the gateway signs its passwords."`
	JetStream *JetStream `key:"jetstream" help:"Publishes to a NATS stream, which acknowledges each message."`
	Sparkplug *Sparkplug `key:"sparkplug" help:"The edge node's identity with format sparkplug."`
}

// Batch bounds a message that carries several samples.
type Batch struct {
	At         *Origin       `json:"-"` // a pointer, so that batches stay comparable
	MaxSamples int           `key:"max_samples" default:"1000" min:"1" max:"10000" help:"The most samples in a message."`
	MaxSize    ByteSize      `key:"max_size" default:"128KB" min:"1KB" max:"1MB" help:"The most bytes in a message; a larger sample travels alone."`
	MaxDelay   time.Duration `key:"max_delay" default:"100ms" min:"0s" max:"1m" help:"The longest that a sample waits for others."`
}

// TLS says whom an uplink trusts, and how it proves who it is.
type TLS struct {
	At         Origin `json:"-"`
	CA         string `key:"ca" is:"path" help:"The authorities to trust in place of the system's, in PEM."`
	Cert       string `key:"cert" is:"path" help:"The gateway's certificate chain for mutual TLS, in PEM."`
	Key        string `key:"key" is:"path" help:"The certificate's private key, in PEM."`
	ServerName string `key:"server_name" help:"The name that the broker's certificate must have, if not the URL's host."`
	Insecure   bool   `key:"insecure" help:"Accept any certificate, and so any impostor."`
	ALPN       string `key:"alpn" help:"The protocol name to offer in the handshake, for a broker that shares its port."`
	First      bool   `key:"first" help:"For a NATS server with handshake_first, which expects TLS before its greeting."`
}

// SAS holds the key from which an uplink to Azure IoT Hub makes its shared access signatures.
type SAS struct {
	At       Origin        `json:"-"`
	Key      string        `key:"key" is:"secret" help:"The device's primary or secondary key, best taken from the environment."`
	KeyFile  string        `key:"key_file" is:"path" help:"A file that holds the key."`
	Lifetime time.Duration `key:"lifetime" default:"1h" min:"5s" max:"8760h" help:"How long each signature is valid. The uplink connects anew before it ends."`
}

// JetStream names an uplink's stream and bucket, and says how to create them if they are missing.
type JetStream struct {
	At              Origin        `json:"-"`
	Stream          string        `key:"stream" is:"name" help:"The stream. Default: the one that takes the gateway's subjects, or a new <root>-<gateway>."`
	Bucket          string        `key:"bucket" help:"A key-value bucket for each variable's latest sample."`
	Domain          string        `key:"domain" is:"name" help:"The JetStream domain, behind a leaf node."`
	Create          *bool         `key:"create" help:"Set to false if the user may only publish: the stream and bucket are then neither looked up nor created."`
	Replicas        int           `key:"replicas" default:"1" min:"1" max:"5" help:"The copies of a stream or bucket that the gateway creates."`
	MaxAge          time.Duration `key:"max_age" default:"168h" min:"0s" help:"How long a stream that the gateway creates keeps samples; 0s for ever."`
	DuplicateWindow time.Duration `key:"duplicate_window" default:"10m" min:"1s" max:"168h" help:"How long a stream that the gateway creates remembers message ids."`
}

// Sparkplug holds the identity of a Sparkplug B edge node.
type Sparkplug struct {
	At          Origin `json:"-"`
	Group       string `key:"group" help:"The group id. Default: root, with - for /."`
	Node        string `key:"node" help:"The edge node id. Default: the gateway's name."`
	PrimaryHost string `key:"primary_host" help:"The id of a host application that must be online before anything is published."`
}

// Package service describes the hosted brokers that an uplink's service setting can name.
//
// A hosted broker has rules that MQTT cannot announce, and it answers a breach by hanging up or by discarding
// messages. Each [Service] lists those rules as data. The check of a configuration takes its defaults and warnings
// from that data, and the sessions take the few rules that no setting expresses.
//
// The figures come from each service's documentation, and docs/publish/services.md names the pages.
package service

import "time"

// The values of the service setting.
const (
	AWS         = "aws"
	EventGrid   = "event-grid"
	IoTHub      = "iot-hub"
	ThingsBoard = "thingsboard"
)

// A Service is what one hosted broker allows. A zero field means no limit, and the zero Service is any other broker.
type Service struct {
	// Title is the name for messages.
	Title string
	// FixedTopics is set for a service that is no general broker, and takes only topics of its own.
	FixedTopics bool
	NeedsTLS    bool

	MaxLevels, MaxTopic int // the levels and the bytes of a topic
	MaxClientID         int
	// MaxPayload leaves room for the topic where the service counts that too.
	MaxPayload, MaxRetainedPayload int
	MaxRate, MaxInFlight           int // in messages
	MaxKeepalive                   time.Duration
	// ConnectInterval and SubscribeInterval are the least times between two such packets.
	ConnectInterval, SubscribeInterval time.Duration

	Defaults Defaults
}

// Defaults replace the usual defaults of an uplink's settings. A zero field leaves the usual one.
type Defaults struct {
	// Rate and InFlight are below the service's limits, because the status and command results count there too.
	Rate, InFlight int
	// BatchSize and BatchesInFlight keep full batches within the service's limits on bytes.
	BatchSize, BatchesInFlight            int
	BatchDelay, StatusInterval, Keepalive time.Duration
}

// Named returns the Service with a name, or the zero Service.
func Named(name string) Service {
	const kb = 1 << 10
	switch name {
	case AWS:
		return Service{
			Title: "AWS IoT Core", NeedsTLS: true, MaxLevels: 8, MaxTopic: 256, MaxClientID: 128,
			MaxPayload: 128 * kb, MaxRate: 100, MaxInFlight: 100, MaxKeepalive: 1200 * time.Second,
			ConnectInterval: 1100 * time.Millisecond,
			// A connection may carry 512 KB a second.
			Defaults: Defaults{Rate: 90, InFlight: 90, BatchSize: 5 * kb, Keepalive: 30 * time.Second},
		}
	case EventGrid:
		return Service{
			Title: "Azure Event Grid", NeedsTLS: true, MaxLevels: 8, MaxTopic: 256,
			MaxPayload: 511 * kb, MaxRetainedPayload: 63 * kb, MaxRate: 100, MaxInFlight: 100,
			MaxKeepalive: 1160 * time.Second, SubscribeInterval: 250 * time.Millisecond,
			// A session may carry 1 MB a second, and have 64 KB unacknowledged.
			Defaults: Defaults{Rate: 90, InFlight: 90, BatchSize: 10 * kb, BatchesInFlight: 6},
		}
	case IoTHub:
		return Service{
			Title: "Azure IoT Hub", FixedTopics: true, NeedsTLS: true, MaxClientID: 128,
			MaxPayload: 254 * kb, MaxKeepalive: 1177 * time.Second,
			// The smallest hub takes 100 messages a second, and each 4 KB counts against a daily quota.
			Defaults: Defaults{Rate: 90, BatchSize: 3840, BatchDelay: time.Second, StatusInterval: time.Minute},
		}
	case ThingsBoard:
		return Service{
			Title: "ThingsBoard", FixedTopics: true, MaxPayload: 63 * kb,
			// The rate depends on the plan or the installation. One plan allows 15,000 messages an hour.
			Defaults: Defaults{Rate: 4, BatchDelay: time.Second, StatusInterval: time.Minute},
		}
	default:
		return Service{}
	}
}

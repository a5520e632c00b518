// Package api holds the JSON documents that a running gateway gives out.
package api

import "encoding/json"

// A Bus is the state of one bus, in the status.
type Bus struct {
	Name string `json:"name"`
	Type string `json:"type"`
	// Running is false while the field process is being restarted.
	Running  bool     `json:"running"`
	Realtime bool     `json:"realtime"`
	Lateness Lateness `json:"lateness_us"`
	// Lost counts samples that found the bus's buffer full.
	Lost uint64 `json:"lost_samples"`
	// Unreported counts log events and traced frames that found their queue full.
	Unreported uint64 `json:"unreported_events"`
	// Rests counts the pauses forced on a flooded bus.
	Rests   uint64   `json:"forced_rests"`
	Metrics Metrics  `json:"metrics,omitempty"`
	Devices []Device `json:"devices,omitempty"`
}

// Lateness says how long after its deadlines a bus thread woke, in microseconds, since the start.
type Lateness struct {
	P50   uint64 `json:"p50"`
	P99   uint64 `json:"p99"`
	P999  uint64 `json:"p999"`
	Max   uint64 `json:"max"`
	Count uint64 `json:"count"`
}

// Metrics maps each name to a JSON number, or to a string for a named state.
type Metrics map[string]json.RawMessage

// A Device is the state of one device, in the status.
type Device struct {
	Name string `json:"name"`
	// State is "online", "lost", or "unknown" before the first contact.
	State   string  `json:"state"`
	Reason  string  `json:"reason,omitempty"`
	Since   string  `json:"since,omitempty"`
	Metrics Metrics `json:"metrics,omitempty"`
}

// Processes is the state of the gateway's own processes, in the status.
type Processes struct {
	FieldRestarts    uint64 `json:"field_restarts"`
	UplinkRestarts   uint64 `json:"uplink_restarts"`
	FieldAllocations uint64 `json:"field_allocations"`
	FieldCollections uint64 `json:"field_collections"`
}

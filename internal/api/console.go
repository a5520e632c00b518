package api

import (
	"cmp"
	"encoding/json"
	"net"
	"os"
	"strings"
)

// What the console and its clients agree on, besides the documents.
const (
	// AddressVariable names the environment variable that replaces the usual address.
	AddressVariable = "FIELDBRIDGE_CONSOLE"
	// URLFile is the file in the state folder that holds the URL at which the console last listened.
	URLFile = "console.url"
	// GatewayHeader names, query-escaped, the gateway that a request is meant for. Any other gateway refuses it.
	GatewayHeader = "Fieldbridge-Gateway"
)

// DefaultAddress returns where a console listens, and a client looks, when told nothing else.
func DefaultAddress() string { return cmp.Or(os.Getenv(AddressVariable), "127.0.0.1:8080") }

// URLOf returns the URL by which its own host reaches a console that listens on an address.
func URLOf(address string) string {
	if host, port, err := net.SplitHostPort(address); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		address = "127.0.0.1:" + port
	}
	return "http://" + address
}

// Secured returns the result of URLOf for a console that has TLS.
func Secured(url string) string { return "https" + strings.TrimPrefix(url, "http") }

// An Error is the body of a refusal.
type Error struct {
	Error string `json:"error"`
}

// Health is the body of /healthz.
type Health struct {
	// Status is "ok" while every bus thread is working. Otherwise it is "failing", and Reason says why.
	Status      string `json:"status"`
	Reason      string `json:"reason,omitempty"`
	DevicesLost int    `json:"devices_lost"`
	UplinksDown int    `json:"uplinks_down"`
}

// A Console is the body of /api/console, which tells the page about the gateway.
type Console struct {
	Name     string   `json:"name"`
	Label    string   `json:"label,omitempty"`
	Version  string   `json:"version"`
	Boot     string   `json:"boot"`
	Commands bool     `json:"commands"`
	Methods  []Method `json:"methods"`
	Warnings []string `json:"warnings,omitempty"`
	// User and Role are those of the user who asks, and are empty for any other client.
	User string `json:"user,omitempty"`
	Role string `json:"role,omitempty"`
}

// LoginMethods is the body of GET /api/login, which tells the page what to ask for.
type LoginMethods struct {
	Users bool `json:"users"`
	Token bool `json:"token"`
}

// A Login is the body of the answer to POST /api/login.
type Login struct {
	User string `json:"user"`
	Role string `json:"role"`
	// Token stands for the user's name and password until Lifetime has passed.
	Token    string `json:"token"`
	Lifetime int    `json:"lifetime_s"`
}

// A Sample is a variable's state at one moment.
type Sample struct {
	Value   json.RawMessage `json:"value"`
	Text    string          `json:"text,omitempty"`
	Quality string          `json:"quality"`
	Reason  string          `json:"reason,omitempty"`
	// Time is nil for a variable that was never read.
	Time *string `json:"time"`
	// Clock is "unset" if Time comes from a clock that was not set.
	Clock string `json:"clock,omitempty"`
	Seq   uint64 `json:"seq"`
}

// A Reading is a variable with its latest sample.
type Reading struct {
	Variable
	Sample
	// Address says where the value is on its device, in the keys of the configuration. It is given on request.
	Address string `json:"address,omitempty"`
}

// A Location is the body of /api/location: where a variable comes from, and where it is published.
type Location struct {
	Bus           string  `json:"bus"`
	DeviceAddress string  `json:"device_address,omitempty"`
	Address       string  `json:"address,omitempty"`
	Topics        []Topic `json:"topics"`
}

// A Topic is the MQTT topic or NATS subject on which one uplink publishes a variable.
type Topic struct {
	Uplink string `json:"uplink"`
	Topic  string `json:"topic"`
}

// A Tree is the body of /api/tree.
type Tree struct {
	Buses []Branch `json:"buses"`
}

// A Branch is a bus or a device in the Tree.
type Branch struct {
	Name      string `json:"name"`
	Variables int    `json:"variables"`
	// Lost marks a device that cannot be reached, and a bus that has such a device.
	Lost    bool     `json:"lost,omitempty"`
	Devices []Branch `json:"devices,omitempty"`
}

// Readings is the body of /api/variables.
type Readings struct {
	Boot string `json:"boot"`
	// Time is the gateway's own, by which a sample's age is right whatever the client's clock says.
	Time string `json:"time"`
	// Counts are of the variables that pass every filter but quality.
	Counts Counts `json:"counts"`
	// Matched counts those that pass all filters, before offset and limit.
	Matched   int       `json:"matched"`
	Variables []Reading `json:"variables,omitempty"`
}

// Counts counts variables by quality. A write-only variable has no quality, and counts only in All.
type Counts struct {
	All   int `json:"all"`
	Good  int `json:"good"`
	Stale int `json:"stale"`
	Bad   int `json:"bad"`
}

// A Change is a line of /api/watch.
type Change struct {
	Name string `json:"name"`
	Sample
	Unit string `json:"unit,omitempty"`
	Boot string `json:"boot"`
	// Missed counts the variable's samples since its last line that this watcher did not get.
	Missed uint64 `json:"missed,omitempty"`
}

// A Frame is a line of /api/frames.
type Frame struct {
	Time   string `json:"time"`
	Device string `json:"device,omitempty"`
	// Direction is "tx" from the gateway, or "rx" to it.
	Direction string `json:"direction"`
	Hex       string `json:"hex"`
	Meaning   string `json:"meaning"`
	// Discarded marks bytes that the gateway threw away. Meaning then gives the cause.
	Discarded bool `json:"discarded,omitempty"`
	// Missed counts the bus's frames since the last line that this watcher did not get.
	Missed uint64 `json:"missed,omitempty"`
}

// Histograms is the body of /api/lateness.
type Histograms struct {
	Boot    string      `json:"boot"`
	Reloads uint64      `json:"reloads"`
	Buses   []Histogram `json:"buses"`
}

// A Histogram is a bus's lateness since the start: the buckets that are not empty, in order.
type Histogram struct {
	Name    string   `json:"name"`
	Buckets []Bucket `json:"buckets"`
	Max     uint64   `json:"max_us"`
}

// A Bucket counts the wake-ups that were up to Top microseconds late, and are in no
// lower bucket. Tops are fixed, so two readings can be subtracted. Beyond 64 µs they are at most 3% apart.
type Bucket struct {
	Top   uint64 `json:"top_us"`
	Count uint64 `json:"count"`
}

// A Schedule is the body of /api/schedule: the proof of one of a bus's Channels.
type Schedule struct {
	Channels    []string    `json:"channels"`
	Channel     string      `json:"channel"`
	Verdict     string      `json:"verdict"`
	Utilisation float64     `json:"utilisation"`
	Facts       [][2]string `json:"facts,omitempty"`
	// Notes say what voids the proof, and what to change.
	Notes []string `json:"notes,omitempty"`
	// SVG is empty for a channel with no static schedule.
	SVG string `json:"svg,omitempty"`
}

package api

import "encoding/json"

// A History is the body of /api/history.
type History struct {
	// Now is the gateway's time in Unix milliseconds, up to which each trend's last point holds.
	Now    int64   `json:"now_ms"`
	Trends []Trend `json:"trends"`
}

// A Trend is what the gateway remembers of one variable.
type Trend struct {
	Name string `json:"name"`
	Type string `json:"type"`
	Unit string `json:"unit,omitempty"`
	// Recorded is false for a variable that has no place in the history.
	Recorded bool `json:"recorded"`
	// Missed counts the samples that came too fast to be looked at, and among which a peak may have been.
	Missed uint64  `json:"missed,omitempty"`
	Points []Point `json:"points"`
}

// A Point is a variable's state from one moment until the next Point.
type Point struct {
	// Time is in Unix milliseconds.
	Time int64 `json:"t"`
	// Value is null unless the quality is good.
	Value json.RawMessage `json:"v"`
	Text  string          `json:"text,omitempty"`
	// Quality is "stale" or "bad", and empty for good.
	Quality string `json:"quality,omitempty"`
}

// Alarms is the body of /api/alarms.
type Alarms struct {
	Time string `json:"time"`
	// Configured counts the variables that are alarms.
	Configured int `json:"configured"`
	// Critical and Warning count the active alarms. Unknown counts the others whose quality is not good.
	Critical int `json:"critical"`
	Warning  int `json:"warning"`
	Unknown  int `json:"unknown"`
	// Alarms has the critical ones, then the warnings, then the unknown ones, each with the newest first.
	Alarms []Alarm `json:"alarms"`
}

// An Alarm is an alarm variable that is true, or whose value is not good.
type Alarm struct {
	Name     string `json:"name"`
	Label    string `json:"label,omitempty"`
	Severity string `json:"severity"`
	// Active says that the last good value was true. Since is when it became so.
	Active  bool   `json:"active"`
	Since   string `json:"since,omitempty"`
	Quality string `json:"quality"`
	Reason  string `json:"reason,omitempty"`
	// Latch says that the alarm stays active until a command sets it to false.
	Latch bool `json:"latch,omitempty"`
}

// Events is the body of /api/events.
type Events struct {
	Boot string `json:"boot"`
	// Events has the oldest first.
	Events []Event `json:"events"`
}

// An Event is a recent line of the gateway's log.
type Event struct {
	// ID counts the events of one boot from 1.
	ID uint64 `json:"id"`
	// Kind is "write", "rejected", "follower", "alarm" or "other".
	Kind string          `json:"kind"`
	Line json.RawMessage `json:"line"`
}

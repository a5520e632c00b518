package api

import "encoding/json"

// A Result is the answer to a command.
type Result struct {
	// ID is the command's own, a string or a number, and null if it had none.
	ID     json.RawMessage `json:"id"`
	Status string          `json:"status"`
	Reason string          `json:"reason,omitempty"`
	// Value is what was written, read or returned.
	Value json.RawMessage `json:"value,omitempty"`
}

package command

import (
	"encoding/json"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/wallclock"
)

// A record is one line of the journal. A command has two, with the same Ticket: one
// without a Result from before it was sent, and one with its Result.
//
// Version 1 of the journal has only Time, Key and Result. Its last line with a Key counts.
type record struct {
	stamp
	Ticket uint64          `json:"ticket,omitempty"`
	Op     string          `json:"op,omitempty"`
	Path   string          `json:"path,omitempty"`
	Origin string          `json:"origin,omitempty"`
	ID     json.RawMessage `json:"id,omitempty"`
	Value  json.RawMessage `json:"value,omitempty"`
	Key    string          `json:"key,omitempty"`
	Result json.RawMessage `json:"result,omitempty"`
}

func (r *record) entry() entry { return entry{key: r.Key, line: append(encode(r), '\n')} }

// describe adds the command to a line of the log.
func (r *record) describe(e *zerolog.Event) *zerolog.Event {
	const maxLoggedValue = 256
	e = e.Str("op", r.Op).Str("path", r.Path[:min(len(r.Path), maxPath)]).Str("origin", r.Origin)
	if r.ID != nil {
		var text string
		if json.Unmarshal(r.ID, &text) != nil {
			text = string(r.ID)
		}
		e = e.Str("id", text)
	}
	if r.Value != nil {
		e = e.Bytes("value", r.Value[:min(len(r.Value), maxLoggedValue)])
	}
	return e
}

// shortened returns a value as it is recorded. A long one becomes a string that holds its beginning.
func shortened(value json.RawMessage) json.RawMessage {
	const maxRecordedValue = 1024
	if len(value) <= maxRecordedValue {
		return value
	}
	return encode(strings.ToValidUTF8(string(value[:maxRecordedValue/2]), "") + "…")
}

// A stamp says when a record was made, by the wall clock and by the monotonic one.
// The wall clock can be set to anything, and the monotonic clock restarts with the machine.
type stamp struct {
	Time       time.Time    `json:"time"`
	KernelBoot string       `json:"kernel_boot,omitempty"`
	Uptime     core.Instant `json:"uptime_ns,omitempty"`
}

func stampAt(wall time.Time, uptime core.Instant) stamp {
	return stamp{Time: wall.UTC(), KernelBoot: kernelBoot(), Uptime: uptime}
}

// age returns how old the stamp is at the moment now. When in doubt it errs on the
// young side, since an id that is forgotten too soon lets a command run twice.
// Only the time across a reboot comes from the wall clock. So a clock that jumps forward
// can end an id early, but only if a reboot follows.
func (s stamp) age(now stamp) time.Duration {
	if s.KernelBoot != "" && s.KernelBoot == now.KernelBoot {
		return now.Uptime.Sub(s.Uptime)
	}
	var age time.Duration
	if s.KernelBoot != "" && now.KernelBoot != "" {
		age = now.Uptime.Sub(0) // the stamp is from before the machine started
	}
	if wallclock.WasSet(s.Time) && wallclock.WasSet(now.Time) {
		age = max(age, now.Time.Sub(s.Time))
	}
	return age
}

// kernelBoot returns a name for this run of the kernel, and so of the monotonic clock.
var kernelBoot = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the wall clock alone gives ages
	firstGroup, _, _ := strings.Cut(string(id), "-")
	return firstGroup
})

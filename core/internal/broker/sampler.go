package broker

import _ "unsafe" // for go:linkname

// Merely importing nats-server starts a timer that reads this file every second, in every process. Each reading
// allocates, and the field process runs without a collector: its heap would grow by about 10 MB an hour, until a
// collection stopped the buses. The timer has no switch, but ends for good when the file cannot be read.
//
//go:linkname sampledFile github.com/nats-io/nats-server/v2/server/pse.procStatFile
var sampledFile string

// StopSampler ends that timer within a second, for a process that runs no broker.
//
//go:norace
func StopSampler() {
	sampledFile = sampledFile[:0] // changes one word, so the timer never sees half a write
}

// Package parsecs speaks PARSECS_RT, a real-time protocol stack over SPI
// (Stangaciu, Stangaciu, Curiac and Micea, Internet of Things, 2024).
//
// An SPI slave can speak only while the master clocks it. So at every tick the
// gateway exchanges a fixed number of bytes with each slave, filled with a
// neutral byte when there is nothing to say. Over these two streams run checked
// and acknowledged frames, which carry the segments of messages, which get and
// set numbered parameters and call numbered methods. Above the streams master and
// slave are equals: a slave pushes a value by setting it on the gateway.
//
// [Transport] is the gateway's side, and [Slave] the device's.
package parsecs

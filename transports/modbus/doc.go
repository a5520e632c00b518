// Package modbus is a Modbus master for RTU, TCP, RTU over TCP and UDP, and a simulator of its devices.
//
// A Modbus device, or unit, has tables of registers and bits, and only answers what it is asked. The
// master asks one unit at a time. The units with the same port or address share a line, which has one
// schedule of polls. Neighbouring variables are read together: a span is the addresses that one
// variable needs, and a block is the spans that one request reads.
//
// Three rules keep one fault from spreading:
//
//   - A block that a unit refuses is read in parts, until the span at fault is found. Only its variables are bad.
//   - A unit that misses an answer is not polled any more. It gets probes in the line's free time until it answers.
//   - An RTU reply does not say which request it answers. After a timeout, a reply is therefore
//     used only once it cannot be the late one.
//
// The file docs/connect/modbus.md is the user's manual.
package modbus

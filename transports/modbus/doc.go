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
//
// # Requests
//
// The lines of a bus run side by side. Besides max_gap, a request bridges a gap of up to 16 addresses if variables
// with other periods poll them all, since those are known to exist.
//
// A refused request is split in two, at a gap if it has one, and the parts are remembered. A variable that is refused
// alone is tried again after 5 s, and then less and less often. A request also counts as refused when it goes
// unanswered twice in a row while the unit answers others. A request that used to work gets five tries.
//
// If a write is still in the TCP send buffer at its timeout, the connection is reset, so that the write cannot reach
// the device later. A device that closes an idle connection is not reported lost.
//
// # Probes
//
// A probe reads one or two of the unit's variables, whose values are not published. While other units are answering,
// a probe waits only for response_time, and longer only while the line has nothing else to do. Once the unit answers,
// the polls that it skipped are made up. If several units fail at the same moment, each costs a timeout.
//
// # Matching replies
//
// A TCP reply must have the request's transaction id, unit, function and length. Any other frame is counted and
// discarded, and the wait goes on.
//
// After a timeout on RTU, no reply from that unit is used until one of two things has happened:
//
//   - The unit sends a reply that cannot be a late one, because no unanswered request would get a reply of that
//     length. Probes are chosen to have such a length.
//   - The unit answers again, and then either sends all its outstanding replies or stays silent for twice its timeout.
//
// After an exception or a damaged reply on RTU, the line rests until response_time has passed, in case the real reply
// follows. A request that is open when the bus restarts counts as one that timed out.
//
// # The serial line
//
// The end of an RTU frame is found from its length and CRC, and never from a pause, because USB adapters hand over
// bytes in bursts. The adapter is asked for low latency whenever the port is opened. The line is kept silent for 3.5
// characters before each request, or 1.75 ms above 19,200 bit/s.
//
// For the functions 5, 6 and 22, an adapter's echo looks exactly like a confirmation. The master learns from each
// read whether the line echoes, and keepalive puts a read before each write.
//
// # The simulator
//
// The simulator plays every unit on its configured port, for the gateway or any other master. A unit has the addresses
// that its configuration reads or writes, and gives exception 2 for others. The fault "error" gives exception 4.
// The fault "unplug" makes a unit silent, and removes the port once all units on it have that fault. A simulated
// serial port is a pty, which has no baud rate or parity.
package modbus

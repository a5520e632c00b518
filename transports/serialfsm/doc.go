// Package serialfsm speaks the serial protocol of Feng and Ding, "Design and
// Implementation of Embedded Serial Communication Based on Finite State Machine" (2015).
//
// Two equal ends share a line. Each runs a receiving machine, which finds frames
// in the bytes, and a sending machine, which keeps one packet outstanding and
// resends it until it is acknowledged. Packets are numbered modulo 16, so a
// repeat is acknowledged again and not delivered.
//
// On top of that the gateway polls: it sends a data packet of some subtype, and
// the device answers with a data packet of the same subtype, whose bytes hold the
// variables. A device may also send such a packet unasked.
//
// A frame does not say who sent it. Because a two-wire RS-485 adapter may hand back
// all that it sends, the gateway remembers its recent frames and discards their echoes.
//
// [Transport] is the gateway's end of a line, and [Device] is the device's end.
//
// # On the wire
//
//	FF FF | S_NO R_NO | type subtype | length | message | XOR | FF FE
//	  2     4+4 bits     4+4 bits       2       length     1     2
//
// Data packet 0, expecting 0, of subtype 1 with the message 01 02 is FF FF 00 11 00 02 01 02 10 FF FE.
// Its acknowledgement is FF FF 01 20 00 00 21 FF FE.
//
// The paper gives the frame, with a big-endian length and an XOR of the control, length and message bytes. It gives
// the receiving states IDLE, FIRSTFF, SECONDFF and THIRDFF, and the sending states IDLE, WAITACK and NOACK. It also
// gives the defaults of scan, timeout, resends, wrong_numbers, max_frame and receive_buffer. No detail follows
// another implementation. The rest is our own choice:
//
//   - There is no stuffing. The length says where a frame ends, so a message may hold FF FE. A frame that is bad, or
//     unfinished after frame_gap and the time of one byte, is searched again from its second byte.
//   - The types are 1 data, 2 acknowledgement, 3 management and 4 heartbeat. All but an acknowledgement are
//     acknowledged.
//   - S_NO starts at 0 and advances, modulo 16, when a data packet is acknowledged. R_NO is the number expected next.
//     Each end has at most one packet outstanding, and receives while it waits.
//   - A data packet with the number and content of the last one is acknowledged again and not delivered. Any other
//     unexpected number is adopted and counted.
//   - A management packet sets the number that the receiver expects to S_NO, and the number that it sends to R_NO.
//   - A poll is a data packet that holds the request, and its answer is a data packet of the same subtype. Variables
//     with the same subtype and request share one poll, at the shortest of their periods.
//   - A write or a call is a data packet that holds the prefix and then the value, as a whole word of its type.
//     A result is a data packet of that subtype.
//   - The gateway sends as soon as it has a packet. The settings scan and byte_interval describe the device, for the
//     timing proof and the simulator.
//
// # Recovery
//
//   - Before a set or a call, a heartbeat goes out in the polls' free time, unless a transaction is under way.
//     With a keepalive of 0s, heartbeats go out only while the link is in doubt.
//   - A command gets one resend, and more only while the device is not overdue. When a command is given up, its number
//     is skipped and a heartbeat goes first, so that its late acknowledgement cannot confirm the next command.
//   - Resends go on after a device is reported lost, until the paper's link is lost: at 22 s with the defaults.
//     That loses the device even if no variable is stale. After that only heartbeats go out.
//   - A late answer gets the time of its request, and is dropped if that makes it stale already.
//   - Where requests share a subtype, a request that is ignored twice running is left out for three times answer_limit.
//     A method's result is awaited like any answer of a shared subtype. At the start, a line with a shared subtype
//     waits one timeout, in case the device still owes an answer to an earlier gateway.
//   - An answer that is owed when a reload or a crash restarts the bus still counts as owed. If the new settings no
//     longer have its request, its subtype waits for it or for answer_limit, and the answer is discarded.
//
// # Echoes
//
// The gateway remembers its last 256 frames for eight timeouts. It tells an echo from an equal frame of the device's
// by the packet numbers, and by whether the line has just echoed. Two cases remain, both at the moment when an echo
// starts or stops:
//
//   - A frame of the device's may be discarded once, which costs a resend.
//   - If an echo starts with an acknowledgement of the gateway's, it may pass for the device's once. This can confirm
//     a heartbeat. It can confirm a write only if the device lost that write and sent a packet of its own meanwhile.
//
// # Timing
//
// Let W(n) be the time of the gateway's frame with n bytes of message, and D(n) that of the device's. D(n) is W(n), or
// (n + 9) × byte_interval if that is longer. The device in section 2.2 of the paper has a byte_interval of 10 ms.
//
//	write = W(0) + W(value)   + U + scan + D(0)
//	poll  = W(0) + W(request) + U + scan + D(0) + scan + D(length)
//
// U is scan + D(length) + W(0) + wake_margin for each unasked message, and for the device's heartbeat unless a poll
// comes twice in keepalive. Both directions are added, so the bounds hold for half duplex. A two-byte poll at 9600 baud
// costs 140 ms, or 319 ms with the paper's byte_interval.
//
// # What the check byte misses
//
// These figures count every pair of bits in a frame, put through the receiver by TestErrorsThatTheCheckByteMisses:
//
//	bytes of message   double errors   missed   share
//	               2           3,828       80    2.1%
//	               8           9,180      440    4.8%
//	              32          53,628    4,760    8.9%
//	              64         170,236   17,688   10.4%
//
// # The simulator
//
// The simulator links its pty at the configured port, where it replaces only a dead link of its own. If the port is a
// tty already, it plays the device on that, for a gateway at the other end of a cable.
//
// The fault "error" sends empty messages, "slow" holds everything for one and a half timeouts, and "noise" damages one
// burst in five. "echo" hands the gateway's bytes back while the device works as usual, and "foreign" replaces the
// device with one that sends lines of text.
package serialfsm

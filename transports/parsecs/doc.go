// Package parsecs speaks PARSECS_RT, a real-time protocol stack over SPI
// (Stangaciu, Stangaciu, Curiac and Micea, Internet of Things, 2024).
//
// An SPI slave can send only while the master clocks it, and then one byte goes each
// way at once. So at every tick the gateway exchanges a fixed number of bytes, the burst,
// with each slave. A side that has nothing to say sends a neutral byte.
//
// That makes two byte streams. They carry frames, which are checked and acknowledged.
// Frames carry the segments of messages, and a message gets or sets a numbered parameter,
// or calls a numbered method. Above the streams, master and slave are equals: a slave
// pushes a value by setting it on the gateway.
//
// [Transport] is the gateway's side. [Slave] is the device's side, for a Go program that
// plays a device.
//
// # On the wire
//
//	frame    7E  LEN  SEQ  TYPE  data  CRC        TYPE: 8C data, 7C ACK, 7B NACK
//	data     flags  TOTAL_SEG  CUR_SEG  PDU_LEN  segment
//	message  02 03  11 source  11 destination  02 04  16 op  control  16 number  value
//
// The gateway's address is 0. A message has up to 255 segments. The setting max_frame is the paper's
// N_MAX, max_message is F_MAX, response_time is T_P_HL_S, and slave_tick is T_P_LL_S.
//
// The paper gives the frames, which have no stuffing; RFC 1662's CRC over LEN to data; the PDU's flags
// and checks; the 18 tags; and the operations, in its Listing 6.
//
// These details come from VladimirTM/Parsecs_RT, a public port of the authors' stack, which agrees with
// the paper's Fig. 9:
//
//   - The CRC goes high byte first (crc_order), unlike in PPP.
//   - The neutral byte is FF (neutral). The paper also allows 00.
//   - SEQ counts data frames from 0, and an ACK or NACK echoes it. The gateway accepts any SEQ.
//   - Segments count from 1. Their flags are 00 for a lone segment, 01 for a first or middle one, and 03 for the last.
//   - F_MAX is 1024.
//   - The tag of a parameter's or method's number is 16 (id_tag). The paper says 11, and both are read.
//   - The result codes 5 to 9, 254 and 255 are the port's.
//   - Lengths are A-XDR (7F, 81 80, 82 01 00), and a bare 80 is read as 128. The length of a list counts
//     elements, and that of a bit string counts bits.
//
// These are our own choices:
//
//   - Raw data is encoded like an octet string, and "don't care" like null. Floats are octets.
//   - Frames are resent, repeats are dropped, and a quiet slave is probed.
//   - A first segment always begins a new message, and an unfinished message is dropped.
//   - The paper's condition 22 means the next segment, and a message's frames have consecutive SEQs.
//   - The two receive buffers are read in order of arrival, since SEQ wraps.
//   - An error PDU is "flags 01 01 00". The flags are SizeExceeded for condition 20, GenericError for a wrong
//     length, and SequenceError for the rest.
//
// # Values
//
// A value has the time of the tick after its last byte came. Variables with the same parameter share a poll or
// a push, at their shortest period. Writes are ordered for each variable, and not for each parameter.
// A method's floats have the device's byte order.
//
// In the JSON of type any, arrays and structures are arrays, octets and raw data are base64, bits are a string
// of 0 and 1, and "don't care" is null. In a command, an integer is unsigned if it can be. A list is an array
// if its elements have one type, and otherwise a structure. An object with one key names a type, at any depth.
//
// # Requests from a slave
//
//   - A Set of a configured parameter is published, with or without the push setting. A value of the wrong
//     type makes the variable bad, and gets ParameterSyntaxError.
//   - A Get of a configured parameter gets the last value that was read, written or pushed, or else TemporaryFailure.
//   - Any other parameter, and any Call, gets ParameterMethodUndefined.
//   - A message from or to another address gets AddressMismatch.
//
// # Recovery
//
// A slave need not resend, drop repeats, or keep its SEQ over a reboot. It may answer a probe with "undefined".
//
//   - A damaged frame gets a NACK, unless it was an ACK or NACK. It is searched for sound frames from its second byte.
//   - A frame is resent after a NACK, or when no ACK comes. A command is resent only once if the slave is overdue.
//     A Call is resent only after a NACK that no ACK follows within ack_timeout.
//   - A frame with the SEQ and content of the last one is acknowledged and dropped. After 1 s, a frame with SEQ 0
//     counts as new.
//   - If the answer to a Get is damaged and not resent, the gateway lets the slave finish. It asks again after
//     ack_timeout, up to retries times.
//   - If a request is acknowledged and not answered, or one of its segments is given up, an error PDU precedes the
//     next request, so that the slave drops any unfinished message.
//   - If the slave's SEQ shows that it was in use before the gateway started, its first answer is discarded and
//     asked for again, since that answer may have waited for the gateway.
//   - An unanswered request is not made again until a later one, a probe if need be, has been answered.
//   - A parameter whose Get is acknowledged and never answered is left out for a while, unless the slave's SEQ shows
//     a lost frame or a reboot. When answers for it come, the gateway discards as many as are owed, asking again
//     at once, and publishes the next.
//   - A late answer to a Get is recognised while the slave owes at most 16 for that parameter, and gives those in
//     order. A late answer to a Set or a Call is recognised if the slave answers all requests in order, and owes
//     at most 16 probes. Any other passes if it comes while the same request is open again.
//   - If an overdue slave causes a newer write to be rejected, the rest of an older write to the same variable is
//     not sent, and the older write is rejected too.
//   - If a restart or a reload cuts a Set of several segments short, the slave may ignore the next request.
//     Values then come after one timeout and a few exchanges.
//   - A frame whose LEN is damaged passes the CRC about once in 65,536 times.
//   - The gateway recognises its own frames as echoes up to 64 frames late. Both ends send the same ACKs and error
//     PDUs, so those count as echoes only once a request or a reply has come back. A slave whose frames arrive
//     between the echoes works as usual.
//
// # Timing
//
// The check command reports these figures from section 4 of the paper:
//
//   - Equations 26 and 27: slave_tick is at most half of tick, which is 300 µs by default.
//   - Equation 28: the master's high-level task runs at least every 6 ticks. The gateway's runs in every tick.
//   - Equation 29: response_time is at most 6 × slave_tick.
//   - Equations 30 and 31: the raw rate is 8 × burst / tick, and the low-level rate is a sixth of that.
//     The defaults give 13.33 and 2.22 kbit/s, as in the paper's Table 4.
//   - Equations 32 and 33: one way takes segments × (the ticks of a full frame + 1), and a round trip twice that.
//     The defaults give 156.6 and 313.2 ms for one segment.
//
// The proof departs from the paper, which takes transfers to be instant and has no pushes. Equations 32 and 33 also
// leave out acknowledgements and the slave's reaction, and assume full frames, so they are only reported.
// The schedule counts whole ticks instead: one to start; each frame of the request and the answer, with an ACK
// ahead of it; response_time before the answer; and response_time and an ACK between segments. A number counts as
// 9 bytes, its widest form. Pushes of variables without the push setting are not allowed for.
//
// The bounds hold while the bus thread's lateness adds up to no more than wake_margin in a transaction. Missed
// ticks are not made up, and two transfers to a slave are never less than half a tick apart.
//
// # A socket in place of SPI
//
// With a port of unix:///path, the gateway connects to a SOCK_SEQPACKET socket. Each packet is one transfer, and
// the peer answers it with a packet of the same length. The gateway never waits for the peer: if the answer is not
// there at the next tick, that slave misses the tick. Timeouts count transfers, so they stretch with a slow peer.
// After 1 s without an answer, or timeout if that is longer, the slave is lost. After four such waits the gateway
// connects anew.
//
// With the fault "echo", a simulated slave sends the gateway's frames back between its own. With "foreign", it
// sends lines of text and no frames.
//
// # The authors' C stack
//
// The comparison used layers 2 to 7, retyped from the port's source, with a socket in place of layer 1, and messages
// of up to five segments. Null, boolean, int8, int16, uint8, uint16, uint32, uint64, enum, octets, array and
// structure work both ways. The stack acknowledges and then drops int32, int64, bits, visible string, raw data and
// "don't care". After an unfinished message, it appends later requests to that message and answers none, until an
// error PDU comes or 1024 bytes are full. The tests play that behaviour with a Go slave.
package parsecs

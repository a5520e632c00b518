// Package j1939 is the part of J1939 and NMEA 2000 that takes more than decoding one frame.
//
// On these buses each node has an address, and a frame's id names a parameter group, its sender, and
// for some groups its destination. Package model matches frames to messages by group. This package adds:
//
//   - groups that take several frames, which package multiframe joins;
//   - the gateway's own address, which it must claim before it uses it;
//   - requests for the groups that nodes do not send by themselves;
//   - the list of a node's active faults, from the group DM1.
//
// [Protocol] plans these for one bus, and gives the state machines of the gateway and of the simulator.
//
// docs/connect/can/j1939.md has what most users need. The rest of this comment has the rarer cases.
//
// # Matching
//
// Where a DBC has several messages for one group, a frame belongs to the message with its sender and receiver,
// or else to one with the null address 254. The proprietary groups are on either data page. A source_address moves
// them only if the file has them all from one sender, and has no message from the new address.
//
// The first NAME that claims a source_address is taken for the device's. The device has a warning if another NAME
// claims that address, or if its NAME moves to another. The warning ends when the first NAME claims the address
// again, or when the bus restarts.
//
// A signal's range spares its markers only if the signal's bits can hold that range. Big-endian signals
// of more than 8 bits have no markers, and nor have the parts of trouble codes.
//
// # Transfers
//
// The gateway follows the pauses and repeats of a transfer between other nodes. It clears and acknowledges a transfer
// to its own address, or aborts it if no device has the group. A transfer is dropped:
//
//   - if a packet is missing, repeated, out of order, or more than 750 ms after the one before;
//   - if a node takes more than 1,250 ms for its turn, or sends a CTS for another group;
//   - if its sender's address is claimed;
//   - when frames are known to be lost: at a controller overrun, when the kernel's queue
//     overflows, and in a recording at a bad line or a note of missed frames.
//
// A value's time is that of the last packet. Signals past the end of a shorter message turn stale.
// The gateway's own broadcasts have 50 ms between packets. A write fails if its receiver acknowledges another size.
//
// A DM1 that is all 0xFF makes the fault variables bad. A DM1 in one frame replaces a longer one that its
// sender is still transferring. In a merged list, a lamp is on if any sender has it on.
//
// # The gateway's address
//
// Without an address, the gateway sends only under the ids in the settings. With one, commands wait for the claim,
// and cyclic frames start with their next period. The gateway answers requests for its claim, and refuses requests
// for groups that it does not send cyclically. If it loses the address, it says so on the bus, and polled values
// turn stale with that reason. A node whose address is known is not polled for a group while the group comes by itself.
//
// # The timing proof
//
// The proof counts each poll's request, a claim in every 250 ms, and for each device with dm1 one broadcast packet in
// every 50 ms. A long message counts as all its frames queued at once, with its announcement and the receiver's
// answers. In the report its period is divided by its number of frames, and its bound includes the rest of the period.
package j1939

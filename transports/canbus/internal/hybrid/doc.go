// Package hybrid carries hard and soft real-time frames on one CAN bus, after
// Eriksson, Thane and Gustafsson, "A Communication Protocol for Hard and Soft
// Real-Time Systems".
//
// Time is cut into slots, as in TDMA, and inside each slot CAN's own arbitration
// orders the frames of several nodes. Hard frames go first, from a static [Table]
// that [Build] makes off line. Soft frames take what is left.
//
//	Start    Listen   Send                    Stop       End
//	  │ zone 1 │ zone 2 │ zone 3                │ zone 4   │
//	  │ silent │ listen │ hard frames, soft ... │ drain    │
//	                    └── by HardEnd ─┘
//
// One hard frame in every slot is a clock frame, from masters that take turns.
// It tells when, by the master's clock, the clock frame before it ended. Every
// node saw that same moment by its own clock, and corrects the difference.
//
// A [Node] is one participant: a state machine over frames and a given time,
// with no clock, socket or allocation of its own.
//
// The rest of this comment is for those who implement another node.
//
// # Sending
//
// A node queues its hard frames when zone 3 starts, unless it has woken more than the wake margin
// late. It may queue soft frames once it has seen all the slot's hard frames. If a hard frame is
// missing and hold_soft is false, soft frames start one precision after the hard end, when no good
// node can still send that frame. If a frame out of place came before the hard end, they also
// wait for a pause on the bus, because hard frames may be queued behind that frame.
//
// The paper disables the controller when zone 3 ends. SocketCAN cannot recall a queued frame, so:
//
//   - Each node has one soft frame queued at a time, and zone 4 has room for all of them.
//   - A controller that repeats a frame after an error may run past the hard end, or into the next
//     slot. That is counted, and not prevented.
//   - Frames that no node acknowledges stay queued, and come out late. The gateway therefore queues
//     nothing while a frame from an earlier slot is waiting, and only clock frames on a silent bus.
//
// Data frames have no header. The copies of a hard frame have the same id and data, and only the
// table tells which belong together. Copies in one slot outlast lost frames, copies in several slots
// a longer disturbance, and copies on several buses a cut cable. Clock frames go on every bus.
//
// # The clock frame
//
// A rotation is the longest slot times the number of masters, and a cycle is that many rounds.
// Slot n of the cycle is the turn of master n modulo their number. Master i, counted from 0,
// sends the id clock_id + i, which has 29 bits if it is above 0x7FF. The eight data bytes are one
// big-endian number:
//
//	63-52  the table's fingerprint, from the export
//	51-48  the master that sent the reference frame
//	47-44  this frame's number: 1 to 15 and round again, for each master, and the same on every bus
//	43-40  the reference frame's number, or 0 if there is none
//	39-0   when the reference frame ended, in microseconds of bus time modulo the cycle
//
// The reference frame is the latest clock frame on the same bus, which may be the sender's own,
// if it is no more than two rotations old. In 011#ABC07600001313FC, master 1 of table 0xABC says,
// in its frame 7, that frame 6 of master 0 ended at 1.2503 s.
//
// # Keeping the time
//
// A node's bus time is its own monotonic clock plus an offset. The node stamps the end of each clock
// frame, on reception or on the confirmation of its own frame. A reading is the difference between
// that stamp and the time that a later clock frame gives for the same moment.
//
//   - A reading of up to half the tolerance is corrected in full.
//   - A larger reading is corrected by what it lacks of the tolerance, so that a master at the edge
//     of the tolerance cannot split the nodes.
//   - A reading above the tolerance is discarded. After two of those, a node with which most masters
//     disagree falls silent and joins again. A tie goes to the side of the master that is listed first.
//   - A node that starts, or has lost the time or its interface, sends nothing until two readings in
//     a row agree. It takes part from the next slot. For its first two rotations, and while it hears
//     a master, the gateway lets commands wait for that.
//   - A master starts the bus's time itself if it hears no clock frame for two rotations, plus a slot
//     for each master before it.
//   - A node that is no master falls silent if it has had no correction for the holdover, which is
//     precision / (4 × drift), and at least two rotations.
//   - A node ignores a clock frame with another fingerprint, and does not start a bus beside its sender.
//
// # The export
//
// "fieldbridge check --export" writes {"buses": [...]}, with one object for each scheduled bus.
// Times are in nanoseconds, and those of a slot count from the start of the round.
//
//	version   1
//	bus       the bus's name
//	masters   in the order of their turns: node, and the id and extended of its clock frames
//	messages  name, id, extended, sender, period_ns, offset_ns, deadline_ns, latency_ns, copies, redundancy
//	slots     the starts zone1_ns to zone4_ns, and end_ns, hard_end_ns, spare_ns and frames
//
// An entry of frames has message, bus and copy, of which the last two count from 0. A latency runs from
// when the data is ready to the hard end of the last copy. The object also has what all nodes share:
// parallel_buses, nodes, fingerprint, hold_soft, precision_ns, tolerance_ns, wake_margin_ns, round_ns,
// cycle_ns, rotation_ns and holdover_ns.
//
// # The scheduler
//
// A slot starts where data is ready, takes frames by earliest deadline, and ends early if a frame
// cannot wait, so slots vary in length. If the deadlines allow, each slot keeps enough spare room for
// soft frames after a dead node. Slots are short enough that drift uses at most a quarter of the
// tolerance, even with one master left. The scheduler is a heuristic: its tables meet every deadline,
// but it may refuse a set of messages that some other table would carry.
//
// # What is the paper's
//
// The paper gives the slots, the zones, hard before soft, the rotating master with its tolerance, the
// three kinds of redundancy, and three error services: omissions, frames in zone 1, and early soft frames.
// The scheduler, the clock frame's layout, joining, starting, voting, the fading correction, the wake
// margin, resuming after an omission and the longer zone 4 are this package's own. A hard frame's data
// is read when it is queued and delivered on arrival, where the paper does both between slots.
//
// # Evidence
//
// The tests run nodes in virtual time, on a bus that models arbitration, stuff bits, controllers that
// give nothing back, drift, timestamp jitter, late wake-ups and loss. Most have four masters at ±100 ppm,
// 1 Mbit/s, 2 ms slots, a precision of 20 µs and 1,875 hard frames a second, and every node always has a
// soft frame waiting that outranks the hard ones. "go test -v" prints the figures.
//
// The bus then carries 1.6 times as many soft frames as TDMA with one frame in a slot, and 3.5 times
// as many if only one node is busy. TDMA is given the shortest slot that the zones allow, perfect
// clocks that need no frames, and no deadlines.
//
// ".ci/kernel-tests -run Scheduled" runs three nodes on vcan under QEMU. Their clocks are simulated
// or shared, so those tests say nothing about drift.
//
// The manual's figures for omissions come from a 2-core Xeon virtual machine with a stock Linux 6.18, whose cores
// were saturated by ordinary processes. "fieldbridge run" and "chrt -f 70 fieldbridge sim" shared a unix:// socket
// for two minutes, with three nodes and three hard frames in each slot:
//
//	slot   precision  wake_margin  hard frames omitted
//	2 ms   100 µs     500 µs       0.24%
//	10 ms  500 µs     2 ms         0.10%
//	50 ms  2 ms       15 ms        none of 6,894
//
// Without real-time priority the gateway woke up to 445 ms late, and 500 ms slots lost 2 to 3% of the hard frames.
// That is why the manual advises slots of 1 s for such a host.
package hybrid

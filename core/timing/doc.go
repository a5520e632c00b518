// Package timing bounds response times on fieldbuses.
//
// It follows Eduardo Tovar's thesis, "Supporting Real-Time Communications with
// Standard Factory-Floor Networks" (Porto, 1999), whose equation numbers the
// comments use. Where a formula there can promise less delay than occurs, the
// package uses a corrected one; docs/timing.md lists them.
//
//   - [Processor]: tasks under fixed priorities or EDF (chapter 2)
//   - [CANBus]: CAN, by Davis, Burns, Bril and Lukkien (2007)
//   - [PNet]: P-NET, with unused tokens and hopping devices (chapter 4)
//   - [Profibus]: PROFIBUS, in both traffic profiles (chapter 5)
//   - [WorldFIP]: the arbitrator's table and aperiodic traffic (chapter 6)
//   - the Queue of a [PNetMaster] or [ProfibusMaster]: priority queues (chapter 7)
//   - [Table] and [Walker]: the table that the gateway's own channels run
//
// Each gives a [Proof]: a bound for every stream, a verdict, and after a "no",
// advice that has passed the same analysis.
//
// Bounds and verdicts are computed in whole nanoseconds or bit periods, rounded
// to the safe side. Sums saturate at [Unbounded], and so does an analysis that
// would take too long. The package does no I/O and reads no clock.
//
// It does not check its input. No time may be negative, and a period must be
// above zero unless its field or function says what zero means.
package timing

// Package timing works out the longest that a message on a fieldbus can be delayed,
// and so whether every message meets its deadline.
//
// All the analyses ask the same question. Several [Task] values share one resource, such
// as a bus or a processor. Each asks for it at most once in its period, and then holds it
// for at most its cost. A [Policy] decides which waiting request goes next. A task's
// response time is the longest from one of its requests to the end of that request, and
// the tasks are feasible if every response time is within its task's deadline.
//
// The comments use four more terms of the field:
//
//   - A release is the moment at which a task makes a request.
//   - Blocking is the wait for a less urgent request that has begun and cannot be interrupted.
//   - A busy period is a stretch of time in which some request is always waiting or running.
//     The worst response lies in the longest busy period, so an analysis need search only that.
//   - A recurrence finds a response time by iteration. It guesses a time, adds up the work that
//     can arrive within it, takes that sum as the next guess, and stops when the guess stays the same.
//
// The package follows Eduardo Tovar's thesis, "Supporting Real-Time Communications
// with Standard Factory-Floor Networks" (Porto, 1999), whose equation numbers the
// comments use. Where a formula there can promise less delay than occurs, the
// package uses a corrected one; docs/operate/timing.md lists them.
//
//   - [Processor]: tasks under fixed priorities or EDF (chapter 2)
//   - [CANBus]: CAN, by Davis, Burns, Bril and Lukkien (2007)
//   - [PNet]: P-NET, with unused tokens and hopping devices (chapter 4)
//   - [Profibus]: PROFIBUS, in both traffic profiles (chapter 5)
//   - [WorldFIP]: the arbitrator's table and aperiodic traffic (chapter 6)
//   - the Queue of a [PNetMaster] or [ProfibusMaster]: priority queues (chapter 7)
//   - [Table] and [Walker]: the table that the gateway's own channels run
//
// Each gives a [Proof]: a bound for every task and a verdict. After a "no" it also
// advises changes, which have passed the same analysis.
//
// Bounds and verdicts are computed in whole nanoseconds or bit periods, rounded
// to the safe side. A sum that would overflow gives [Unbounded], and so does an
// analysis that would take too long. The package does no I/O and reads no clock.
//
// It does not check its input. No time may be negative, and a period must be
// above zero unless its field or function says what zero means.
package timing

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
// package uses a corrected one; the last section lists them.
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
//
// # The gateway's table
//
// Polls of one period go in the file's order, with those of equal cost together. Under EDF, a tie
// goes to the oldest request. The table is never stored: [Walker] produces its rows for the proof and
// for the running bus alike, so the two cannot differ, and a long macrocycle takes no memory.
// The proof skips rounds that repeat. Its limits on work apply to each channel, and are
// checked before the table is walked. "go test -bench ." measures the proof. On a 2-core virtual machine,
// checking 15,000 CNDEP variables takes under a second, and a channel near the macrocycle's limit takes 10 ms.
// Analysing 100,000 overloaded streams takes 10 s and 280 MB.
//
// When an analysis reaches its limit on work, EDF tasks that pass the demand test get their
// deadlines as bounds. Finding advice repeats the analysis, which takes seconds with hundreds of EDF streams.
//
// # Departures from the thesis
//
// As printed, these nine formulas can promise less delay than occurs. The tests have a
// counter-example for each.
//
//   - 2.11 and 3.2 examine only the first request. The package examines every request in the busy
//     period, after Davis, Burns, Bril and Lukkien.
//   - 2.18 to 2.22 use a plain ceiling, which drops a request that is due at the window's end.
//     The package counts 1 + ⌊(t − D)/T⌋ requests.
//   - 3.4 has too few stuff bits. A frame of s bytes has 55 + 10s bits, or 80 + 10s with a 29-bit identifier.
//   - 4.25 is one message cycle short. The package leaves out its term −C.
//   - 5.20, used in 5.6, leaves out τ when T_TR < τ. The package takes a cycle of τ + ΣH.
//   - 6.14 accepts overloaded sets. The package builds the table itself, and its quick
//     "slot test" compares the load with the slots.
//   - 6.19 to 6.21 assume that the macrocycle's start is the worst. The package tries every starting microcycle.
//   - 7.9 sometimes drops the wait for the token. The package adds one rotation at every offset.
//   - 7.21 to 7.23 take unused tokens off only at the offset that is worst with full token use.
//     Another offset can then be worse: in one case they promise 1063 bit periods, and a simulation takes 1222.
//     The package applies 7.21 at every offset, with the tokens left unused since the busy period began (7.15).
//
// The package also differs in these ways:
//
//   - The sum in 5.13 covers only the masters after the one that overruns.
//   - Ties in Table 6.6 follow the thesis's text, and not its table.
//   - The thesis allows one waiting request for each stream. Here a queue that falls behind still gets a
//     true bound, and a P-NET master that falls behind is taken to use every token. A relayed request
//     carries the jitter of its earlier legs.
//   - 4.32 to 4.35 count a multi-hop stream only once at the other masters that relay it. The package
//     applies that in FCFS queues, to a stream whose response is within its period. Otherwise a second
//     request can be on the way, and 4.19 is used.
//   - The constrained range of T_TR is that of 5.30. A longer T_TR does no harm while masters keep their
//     limits, so it does not fail the verdict.
//   - The gateway's own aperiodic window spans empty microcycles. A WorldFIP arbitrator's does not.
package timing

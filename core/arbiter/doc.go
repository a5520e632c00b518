// Package arbiter decides whose turn it is on a channel that carries one transaction
// at a time, such as an SPI node, a serial line or a CNDEP device. It follows the bus
// arbitrator of WorldFIP.
//
// # Polls and commands
//
// A channel has two kinds of work. Polls read variables at fixed periods, and commands
// arrive whenever somebody sends one. Time is cut into microcycles, and a table made
// beforehand says which polls start each of them. The gap from the last of those polls to
// the next microcycle with work is a window. A command starts only if it will end inside
// the window, so no number of commands can delay a poll.
//
// That holds for a proved schedule: one in which every poll meets its period even if
// every transaction takes its worst-case time. A schedule that fails its proof still runs,
// and goes by the times that transactions really take. A command that fits in none of its
// windows may then delay polls within their periods. If even that leaves no room, the command
// is forced in after half a second and makes a poll late, unless it is part of a flood.
//
// # Commands on a channel that fails its proof
//
// Such a channel expects a poll to take as long as the slower of its last two runs. It expects a command
// to go at the pace of recent transactions, plus a quarter. After a slow command, it expects the
// same of others for one to two seconds. These rules then apply in order:
//
//  1. A command that fits in the window starts, and moves no poll.
//  2. A command that is too long for this window, but fitted one in the last half second
//     to a second, waits for the next window of that size.
//  3. Any other command may outlast the window, if each of the next polls (256 at most) would still
//     end within its period. That never happens in two windows running, so delays do not add up.
//  4. When commands have waited half a second with none served, the first goes next, even if a poll
//     then misses its deadline. Such commands take a tenth of the channel's time at most, and none
//     is forced in while more than 16 wait. This rule also applies to a proved channel while its
//     polls miss their deadlines, because the device is slower than its settings say.
//
// The rules rest on estimates and are no proof: a transaction that departs from the recent pace
// can still make a poll late.
//
// For example, a PARSECS_RT slave with a burst of 1 takes about 38 ms to read or write a uint16.
// With one variable at 100 ms, the proof holds and commands move no poll. With two, it fails, and a
// command runs in every other period at most and puts the next two polls off by about 12 ms.
// With three, each command runs after half a second at the polls' expense, and a flood expires.
//
// # The order of commands
//
// Urgent commands go first, then those that expire soonest, and then those that came first.
// A write never starts after a newer write to the same variable: when the newer one
// overtakes it, the older one is rejected as superseded. No command starts after it has expired.
//
// # Writing a driver
//
// A transport makes a [Schedule] when it plans a bus, and starts an [Arbiter] from it for
// each driver. The driver passes its commands to [Arbiter.Submit], asks [Arbiter.Next] for
// a job in every step, and calls [Arbiter.Done] when the transaction is over. Before it sends
// a write for a second time, it asks [Arbiter.Outdated].
//
// The arbiter does no I/O, reads no clock and never allocates.
package arbiter

// Package dbcfile reads DBC files as people have them.
//
// A DBC file lists the messages of a CAN bus (BO_ statements) and the signals in each (SG_).
// Later statements add comments, names of values and attributes to them.
//
// The reader keeps whatever is unambiguous, and never guesses at a value. A comment, attribute or
// value table that cannot be read is left out, and so is a signal whose bits are in doubt. A message
// is skipped only if its own id or length is in doubt. Each such loss is a warning with its line.
//
// The grammar is einride's, whose parser stops at the first fault and can lose
// the line after a statement that it does not know. So the file is first cut into
// statements, and each one is cleaned and parsed alone. Attributes and extended
// multiplexing, which that parser refuses or drops, are read beside it.
//
// docs/connect/can/dbc.md has what most users need. The rest of this comment has the rarer cases.
//
// # Read without a warning
//
//   - A byte-order mark, UTF-16, Windows-1252, and any line ending.
//   - A missing semicolon, sender or receiver, // and /* */ comments, lower-case keywords, numbers such
//     as +1, .5 or 08, a hex id, any NS_ or BS_, an undefined attribute, and statements in any order.
//   - SavvyCAN's marks @2 and @3 for a big-endian float and double, and @5 and @6 for little-endian ones.
//   - A value table's unsigned name for a signed value: 255 also names -1.
//   - Either the short or the long name of a signal, in the statements that follow its long name.
//   - A ProtocolType of J1939, ISO11783 or NMEA2000, which applies to each 29-bit message that has no
//     VFrameFormat of its own. The VFrameFormat J1939PG marks a single message.
//
// # Read with a warning
//
//   - Several signals of one name, for different values of the multiplexer, each get their own name. An
//     SG_MUL_VAL_ applies to the signal whose mark, such as the 1 of m1, is in its first range.
//   - An id above 0x7FF without the extended flag is taken as extended, by its low 29 bits.
//   - A bare m is taken as M.
//   - With nested multiplexers, a multiplexed signal without SG_MUL_VAL_ belongs to the outermost one.
//   - A float that is declared as a double, or the reverse, is read by its width.
//   - A scale of 0 always gives the offset.
//   - Signals past the message's length are read, and the timing proof counts the longer length.
//
// # Left out with a warning
//
//   - An unknown statement, and a comment, attribute or value table for a signal that is not there.
//   - Signals under no message, under one that is commented out, or under VECTOR__INDEPENDENT_SIG_MSG.
//   - A signal of an impossible width, with an unreadable SG_, SIG_VALTYPE_ or SG_MUL_VAL_, or with a
//     missing, ambiguous or circular multiplexer.
//   - A message with an unreadable BO_, an id of more than 29 bits, or the id of an earlier message.
//   - A message of more than 64 bytes, or of more than 1,785 with J1939.
//
// A file with no DBC statement at all is an error.
//
// # Writing beside a faulty signal
//
// The sound signals of a message can still be written. Its overlapping signals then keep the bits that were
// last received, or else need initial values that agree. A signal that lies wholly past the length is sent
// only if the device's own frames have it.
//
// # Names
//
// A name that has to be changed is also cut to 120 bytes. Suffixes are given in the order of the file, but
// names that need no change are given out first. So beside a_b, the signal a.b is a_b_2 wherever it stands.
//
// # Limits
//
// The limits of one file are the constants in dbcfile.go. Each device gets its own copy of its file's messages,
// so the limits of the whole gateway count a file once for each device that names it. They are 200,000 messages,
// 1,000,000 signals, 250,000 variables, 4,000,000 names of values, and 50,000,000 comparisons of patterns with
// names. They are checked before any bus is built, so a refusal costs no more than reading the files: 3 s of CPU
// and 200 MB for a file of 250,000 signals on 63 buses, on a 2-core Xeon virtual machine.
package dbcfile

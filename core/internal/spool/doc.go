// Package spool keeps the samples that wait for one broker in a folder.
//
// Samples have consecutive numbers. Those of this process count from 0, so the
// ones that an earlier process left behind are negative. They are appended to
// segments, which are files that are never rewritten and are removed whole: once
// delivered, or oldest first when the cap or the disk has no more room.
//
// A Spool holds no file open and a few words for each segment, however long the
// outage is. It is not safe for concurrent use.
//
// # The folder
//
// Numbers of a fixed size are little-endian. A stored example is in testdata/v1.
//
// A segment is named <first number>.v1.spool, with 16 hexadecimal digits. Segments of another version are
// left alone and reported.
//
// The file delivered.v1 holds the first undelivered number in 8 bytes, and then its CRC-32C. Losing that file
// costs only repeats.
//
// A process that stops in good order may leave handover.v1, which the next process reads and removes. The file
// holds numbers of 8 bytes: the spool's end, the end of the backlog that live samples have passed, and then the
// first number and the end of each range that needs no delivery. A CRC-32C follows. The file is ignored if it is
// damaged, or if its end differs from the spool's.
//
// # Blocks
//
// A segment is a row of blocks of about 4 KB. Each block names its own variables, so that it can be read without
// any other.
//
//	Offset  Bytes  Holds
//	0       4      "FBS", and the version as one byte: 1
//	4       4      the CRC-32C of the rest of the block
//	8       4      the block's size, at most 1 MB
//	12      4      how many samples it has
//	16      8      the first sample's number
//	24      8      when the samples began to wait, in Unix nanoseconds
//	32             the boot as a text, and then the samples
//
// From offset 32 on, numbers are the varints of Protocol Buffers, and signed numbers use zigzag encoding.
//
// A text has three parts: a count of shared bytes, a count of further bytes, and those further bytes. A path, a unit
// or a reason shares its leading bytes with the block's previous path, unit or reason. Other texts share none.
//
// # Samples
//
// A sample has these parts:
//
//  1. One byte. Bits 0 to 3 are the value's kind, and bits 4 and 5 the quality: 0 stale, 1 good or 2 bad.
//     Bit 6 says that a reason follows, and bit 7 that the value's name follows.
//  2. The number of its variable within the block, from 1. A new variable has 0, and then its path and unit as texts.
//  3. Its seq, as a signed step from the variable's last seq. A new variable steps from the previous sample's seq.
//  4. Its time in nanoseconds, as a signed step from the previous sample's. Both steps start from 0 in each block.
//  5. The reason and the value's name as texts, if it has them.
//  6. The published value.
//
// The value's encoding depends on its kind:
//
//	0        null                 nothing
//	1, 3     bool, unsigned       a varint
//	2        signed               a zigzag varint
//	4        float32              a varint of its 64-bit form, with the bits reversed
//	5        float64              8 bytes
//	6, 7, 9  string, bytes, JSON  a length, and the bytes
package spool

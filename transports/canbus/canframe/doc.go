// Package canframe holds CAN frames, and reads them from sockets, text and recordings.
//
// A [Frame] has an [ID] of 11 or 29 bits, and up to 8 data bytes, or 64 with CAN FD. The ID
// says what the data means, and is also the frame's priority: the lowest wins the bus.
//
// [Frame.Marshal] and [Frame.Unmarshal] convert to and from the structures that a SocketCAN
// socket carries. [Frame.String] and [Frame.UnmarshalText] use the text of the can-utils
// programs, such as 181#0102.
//
// A recording is a file of frames with their times. Each vendor's tools write a format of
// their own. A [LogReader] recognises the usual ones, and gives the same [Record] for all.
//
// # Recordings
//
// Classic, FD, remote and error frames are read. Other events, such as statistics and LIN frames, are passed over.
// Text may be UTF-8 or UTF-16, with any line ending, and ASC may be in hex or decimal. The interfaces of ASC, BLF and
// TRC have the names that python-can gives them in a candump log, so a TRC file without buses is can1.
//
// candump's screen output is read with any of -t, -x, -a, -e, -c, -i, -S and -8, and has no times without -t.
// The options -td and -tz write times in the same form: since the previous frame, and since the first. The times are
// read as those of -td if they fall, or never rise.
// On a live pipe, the first few times of -td can therefore be too small.
//
// Damage that only a checksum reveals is found at the end of the gzip file or BLF container,
// after its frames have been given. These formats are recognised and refused, with this advice:
//
//	ASAM MDF (MF4)                     python -m can.logconvert, with asammdf; for a CANedge's file, mdf2asc
//	python-can's SQLite                python -m can.logconvert
//	pcap, BUSMASTER, IXXAT, Kvaser     SavvyCAN, saving as CSV; for pcapng, first editcap -F pcap
//	CL1000 and CL2000                  SavvyCAN, saving as CSV
//	ZIP, 7-Zip, xz, bzip2, zstd, lz4   the program that unpacks it
package canframe

// Package mapping turns a user's files into a checked gateway: the YAML
// configuration, and the tag lists and DBC files that it names.
//
// docs/start/configuration.md describes the file for its users. This comment has the rarer rules.
// The JSON Schema is made from the tags of the settings structs, so run "go generate ./mapping" after changing one.
//
// # Mistakes and warnings
//
// All mistakes are listed at once, except that broken YAML syntax is reported alone, because nothing after it
// can be trusted. Tabs in the indentation, curly quotes, a scale of 0, infinity and NaN are refused. So are
// numbers that could mean two things: 1.5 or 500.000 for a whole number, hex letters with nothing to mark them,
// and a rate in bytes a second. Words and keys of other gateways, such as scan_rate, get a message that says
// what to write. These are accepted with a warning:
//
//   - an id, address, command, parameter or code that looks like hex without 0x, such as 1E5 or 0181;
//   - min or max on a variable that is not writable, or beyond what its integer type can hold;
//   - a valid range that no value of the type can meet;
//   - a deadband with "publish: always", below one step of an integer, or as wide as its whole range;
//   - a heartbeat shorter than min_interval, and any publishing rule on a variable that is never read;
//   - a variable that follows a variable of a disabled device;
//   - batch with the format json or value, qos on NATS, and qos or retain with Sparkplug;
//   - max_size of a spool that is off, and the settings of a new stream with "create: false";
//   - text that a comment cuts short, as in "label: Pump #3";
//   - habits of other systems: "byte: 2.0", which is a whole byte and not its bit 0, and Windows ports and paths;
//   - the first line that seems to be in a legacy code page other than Windows-1252.
//
// # Limits
//
// Each limit is checked before the memory that it guards is taken. Beside those in the manual, there are:
//
//	a file                                  1,000,000 lines, commas, list dashes and opening brackets together
//	a pipe given as a file                  the whole file within 5 s; a device is refused
//	nesting                                 32 levels
//	keys and values, with aliases expanded  2,000,000, where each 32 bytes of text count as one more
//	a value, with ${NAME} expanded          64KB, and 8MB for all values that hold a ${NAME}
//	the texts of all variables              1,000,000 names
//	mistakes and warnings listed            1,000 of each
//
// Parsing a file that is near the limits takes up to 700MB and a few seconds. The gateway's processes give
// that memory back once they run. To measure the loading of 15,000 variables, run:
//
//	go test ./mapping -run '^$' -bench Load
package mapping

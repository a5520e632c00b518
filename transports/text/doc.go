// Package text reads instruments that speak lines of text: balances, barcode readers, SCPI
// meters and NMEA 0183 sensors, on a tty, TCP or UDP. It is a [core.Source].
//
// A line either answers a request or comes unasked. A regular expression picks each variable's
// value out of it, so several variables can share a line. Writes and calls are made from templates.
//
// Such protocols do not number their messages. Only its place in time ties an answer to its
// request, and one late answer could shift every later value to the wrong variable. The gateway
// therefore has one request open at a time. After connecting, and after a request has gone
// unanswered, it resynchronizes: it trusts no answer until the device has spoken and then been quiet.
//
// The protocol is a state machine, the session, which is given bytes and the time. The source
// connects it to a port. docs/connect/text.md describes the settings.
//
// # Rarer rules
//
//   - CR and LF around a line are dropped, and empty lines are skipped. A line that is not UTF-8 is read as Latin-1.
//   - The checksums sum8 and xor8 cover the whole line.
//   - A shared request is sent at the shortest period of its variables.
//   - If a line matches both an awaited answer and an unasked variable, the pattern with more literal
//     characters gets it. On a tie the line is discarded, with a warning.
//   - A line that matches nothing leaves the request open until its timeout. If the device has sent other
//     such lines in the last minute, the line is not taken for the answer. A command then ends as
//     "timeout", and not as "failed".
//   - If a template's format rounds a value, the reason in the command's result has the line that was sent.
//   - Echoes are recognized in any letter case. Without the echo setting, every copy of a sent line is
//     discarded. With echo: false, none is. With echo: true, only the first is.
//   - To end a resynchronization, the device must be quiet for longer than it took to answer: at least
//     timeout, and at most late_limit. While a request or a setup line is unanswered, it must be quiet for late_limit.
//   - A tty is locked, and is opened anew if another program changes its settings.
//
// # Reloads
//
// A bus that is to stop waits up to 0.2 s for its open requests. Its successor sends the setup lines and the
// first request, and polls as soon as it has had as many answers as those lines brought the last time.
// It waits for quiet instead, as at a start, in these cases:
//
//   - The reload changed the port, the framing, a setup line, the first request or its patterns,
//     error_pattern, ignore_pattern or an unasked pattern.
//   - The old bus was resynchronizing, or the device has never answered the first request of a connection.
//   - The device also sends unasked, ignored or stray lines, and the first request's pattern does not
//     begin with fixed text. The end of such a line could then pass for the answer.
//   - A write or a call is still open, or a request that the new configuration lacks.
//   - The answer to an open request is lost, and the patterns do not begin with fixed text that tells it from
//     the first request's answer. That answer may then still be to come, so the wait is a whole late_limit.
//
// # The simulator
//
// The simulator makes each line from the patterns that read it, and tries several ways to write a value.
// If the pattern accepts none of them, the line has filler such as 0 in place of the value.
// The fault "noise" alters single characters only if the device has a checksum.
package text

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
package text

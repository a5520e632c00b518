// Package opcua reads and writes the nodes of OPC UA servers, such as PLCs. It is a [core.Source].
//
// A server shows its data as nodes, each with an id such as "nsu=urn:press;s=Ram.Force". A client opens
// a session, and then either reads the nodes again and again, or puts them in a subscription, in which
// the server samples them and reports only the changes.
//
// A subscription that has died is as quiet as one whose values are constant. Each subscription therefore
// also holds the server's clock, which always changes, and the other values count as confirmed only while
// the clock keeps arriving. After any break the values turn stale, and the session and its subscriptions
// are made anew.
//
// docs/connect/opcua.md describes the settings.
//
// # Subscriptions
//
// The server samples each node at its period, and sends the changes once in each publishing interval. That interval is
// the device's shortest period, but at least 50 ms, and at most 1 s or a fifth of timeout. Each node gets a queue that
// holds the changes of two intervals. The server reports its clock every second, or every fifth of timeout if that is
// shorter. If it refuses to, its keep-alive messages count instead, with a warning.
//
// The gateway also reads the server's state at least once a second, so a slow poll cannot let the session expire.
// A session that cannot be closed, because the link is cut, ends on the server after 30 s. The pause before a new
// session doubles from 0.25 s to 5 s.
//
// The gateway reads how many nodes the server takes in a call, and sends its requests one at a time. It halves their
// size when the server refuses one as too large, or closes the connection on a large one while the session is being
// set up. When a subscription is full, it starts another.
//
// # Certificates
//
// The gateway's certificate is valid from 2000 to 2049, so that a wrong clock does no harm. It is kept with its key
// in <state_dir>/opcua/client.v1.pem, and alone in client.der.
//
// Some PLCs have a certificate with a negative serial number. To accept those, a program that includes this
// transport needs the line "godebug x509negativeserial=1" in its go.mod.
//
// # The simulator
//
// The simulator is no server for real use, since it accepts every password and every certificate. With security on,
// it shows the certificate in <state_dir>/opcua/simulator.v1.pem, whose fingerprint the gateway's log gives.
// With each fault, the simulated server does this:
//
//   - silent: it answers nothing.
//   - unplug: it closes its port.
//   - reboot: it is silent, and then has forgotten its sessions.
//   - noise: it loses one answer in 50.
//   - slow: it answers after one and a half times timeout.
//   - error: it gives every value and command the status BadDeviceFailure.
//   - echo: it drops its connections, and sends each new client's Hello message back to it.
//   - foreign: it drops its connections, and answers new ones with HTTP.
package opcua

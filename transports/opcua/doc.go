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
package opcua

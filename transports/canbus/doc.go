// Package canbus is the transport for CAN and CAN FD, over SocketCAN, a packet
// socket or a recording.
//
// Nothing is polled: nodes broadcast, and a device is a set of messages, from a
// DBC file or from variables placed by hand. Package canframe has the frames and
// package cansignal the signals in them. Here, three parts make the driver:
//
//	            ┌───────┐  frames  ┌────────┐  values   ┌──────┐
//	interface ──┤ line  ├─────────▶│ inbox  ├──────────▶│ host │
//	            │       │          └───┬────┘           │      │
//	            │       │              │ known signals  │      │
//	            │       │  frames  ┌───▼────┐  commands │      │
//	            │       │◀─────────┤ outbox │◀──────────┤      │
//	            └───────┘          └────────┘           └──────┘
//
// The line owns the descriptor and the controller's state. The inbox and the
// outbox are state machines over frames and a given time. The outbox is pulled,
// so the driver that joins them decides when a frame may go.
package canbus

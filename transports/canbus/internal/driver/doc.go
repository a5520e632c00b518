// Package driver is the gateway's side of a CAN bus. Three parts make a driver:
//
//	            ┌───────┐  frames  ┌────────┐  values   ┌──────┐
//	interface ──┤ Line  ├─────────▶│ Inbox  ├──────────▶│ host │
//	            │       │          └───┬────┘           │      │
//	            │       │              │ known signals  │      │
//	            │       │  frames  ┌───▼────┐  commands │      │
//	            │       │◀─────────┤ Outbox │◀──────────┤      │
//	            └───────┘          └────────┘           └──────┘
//
// The [Line] owns the socket and follows the controller's state. The [Inbox] and the
// [Outbox] are state machines over frames and a given time. The Outbox sends nothing by
// itself: a driver asks it for the next frame when the bus may take one. The driver in
// this package asks as soon as it can, and the one in package scheduled asks in its slots.
//
// A protocol above frames, such as J1939, is a further state machine (model.Machine). The Inbox
// offers it each frame, and the Outbox takes its frames in turn with the cyclic ones and the commands.
//
// A frame of the gateway's can come back in two ways, which must not be confused. A
// confirmation is the kernel's report that the controller has sent the frame. An echo is a
// copy that an adapter or a bridge hands back, which looks like another node's frame.
//
// After Open, nothing here allocates, locks or waits.
//
// # Stalls
//
// Sending has stalled when the kernel has not confirmed a frame within its device's timeout.
// What the gateway does next depends on where the frame is:
//
//   - If the kernel's queue is empty, the frame was dropped, as in one-shot mode. The gateway
//     tries one frame in each timeout, so sending resumes by itself.
//   - If the queue still holds the frame, the gateway sends nothing until the frame has left.
//   - If the controller is error-passive, it is repeating a frame that no node acknowledges.
//     The gateway sends nothing until that frame gets through, or another node is heard.
//
// When a stalled frame does go out, later frames build on its values. An adapter that holds frames without
// reporting error-passive looks like one that drops them. It collects one frame in each timeout until its own
// buffer is full, and a cyclic write that was among those frames is then followed by the older value.
//
// # Echoes
//
// The gateway remembers its last 256 frames, and takes the first identical frame within 10 s of each for an
// echo. An echo is never a value, an answer or a sign of life. If a device also sends that id, an identical
// frame may be the device's report of the new value. So unless the line is already known to echo, such a frame
// is ignored only within 50 ms, or a quarter of the frame's period if that is less, and raises no warning.
//
// # Known signals
//
// A signal that was received becomes unknown when it turns stale or its device is lost, even if it had an
// initial value. A write that times out makes its signal unknown, except in a cyclic frame, which goes on with
// the last value that is known to have been sent. Each page of a multiplexed message is remembered by itself.
// In a cyclic message, the pages that have a writable signal or an initial value take turns.
//
// # Methods that are SDO requests
//
// The answer to a method that is an expedited CANopen SDO request is read by that protocol's rules, whatever
// the reply's prefix. The answer must name the same object, a value may have 1 to 4 bytes, and an abort fails the call.
//
// # Load
//
// The load assumes the most stuff bits, so it errs high. It uses the interface's bit rate, or else the
// one in the settings, or else 500 kbit/s. Only an idle bus shows 0.
package driver

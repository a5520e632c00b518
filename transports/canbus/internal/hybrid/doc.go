// Package hybrid carries hard and soft real-time frames on one CAN bus, after
// Eriksson, Thane and Gustafsson, "A Communication Protocol for Hard and Soft
// Real-Time Systems".
//
// Time is cut into slots, as in TDMA, and inside each slot CAN's own arbitration
// orders the frames of several nodes. Hard frames go first, from a static [Table]
// that [Build] makes off line. Soft frames take what is left.
//
//	Start    Listen   Send                    Stop       End
//	  │ zone 1 │ zone 2 │ zone 3                │ zone 4   │
//	  │ silent │ listen │ hard frames, soft ... │ drain    │
//	                    └── by HardEnd ─┘
//
// One hard frame in every slot is a clock frame, from masters that take turns.
// It tells when, by the master's clock, the clock frame before it ended. Every
// node saw that same moment by its own clock, and corrects the difference.
//
// A [Node] is one participant: a state machine over frames and a given time,
// with no clock, socket or allocation of its own.
package hybrid

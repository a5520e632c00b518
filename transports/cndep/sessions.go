package cndep

// maxRetired leaves half of the session numbers in use.
const maxRetired = 128

// sessions hands out session numbers in turn. With only 256 of them, a late
// answer could meet its number in use again, so each round is sent from a new UDP
// port. A controller that answers whoever spoke last would defeat that, so a number
// that may still be answered is also retired, until maxRetired others have been.
type sessions struct {
	last    uint8
	retired [256]bool
	order   [maxRetired]uint8 // a ring, oldest at next once it is full
	next    int
	full    bool
}

// open returns the next number, and whether it starts a new round.
func (s *sessions) open() (session uint8, wrapped bool) {
	previous := s.last
	for s.last++; s.retired[s.last]; {
		s.last++
	}
	return s.last, s.last < previous
}

func (s *sessions) retire(session uint8) {
	if s.full {
		s.retired[s.order[s.next]] = false
	}
	s.retired[session], s.order[s.next] = true, session
	s.next = (s.next + 1) % maxRetired
	s.full = s.full || s.next == 0
}

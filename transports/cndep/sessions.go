package cndep

// maxRetired leaves half of the session numbers in use.
const maxRetired = 128

// sessions hands out session numbers in turn. With only 256 of them, a late
// answer could meet its number in use again, so a number that may still be
// answered is retired until maxRetired others have been.
type sessions struct {
	last    uint8
	retired [256]bool
	order   [maxRetired]uint8 // a ring, oldest at next once it is full
	next    int
	full    bool
}

func (s *sessions) open() uint8 {
	for s.last++; s.retired[s.last]; {
		s.last++
	}
	return s.last
}

func (s *sessions) retire(session uint8) {
	if s.full {
		s.retired[s.order[s.next]] = false
	}
	s.retired[session], s.order[s.next] = true, session
	s.next = (s.next + 1) % maxRetired
	s.full = s.full || s.next == 0
}

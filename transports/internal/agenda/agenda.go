// Package agenda lets one bus thread serve many devices, at a cost for each
// wake-up that depends on the devices with work and not on those without.
package agenda

import (
	"container/heap"

	"github.com/fieldbridge/fieldbridge/core"
)

// batch is the most steps in one wake-up, so that input is read between bursts of output.
const batch = 32

// A Stepper does what is due, and returns when it next has work.
type Stepper interface {
	Step(now core.Instant) (next core.Instant)
}

// An Agenda steps each of its members when that is due. It allocates only in Add.
type Agenda struct {
	members []*member // by number
	queue   queue
}

type member struct {
	Stepper
	due   core.Instant
	place int // in the queue
}

// Add enters a member that is due at once. Members are numbered from 0.
func (a *Agenda) Add(s Stepper) {
	m := &member{Stepper: s}
	a.members = append(a.members, m)
	heap.Push(&a.queue, m)
}

// Wake makes a member due, because something has happened to it.
func (a *Agenda) Wake(number int, now core.Instant) {
	if m := a.members[number]; now < m.due {
		m.due = now
		heap.Fix(&a.queue, m.place)
	}
}

// Step steps the members that are due, earliest first, and returns when the next one is.
func (a *Agenda) Step(now core.Instant) (next core.Instant) {
	if len(a.queue) == 0 {
		return core.Never
	}
	for range batch {
		first := a.queue[0]
		if first.due > now {
			break
		}
		// Not before now, so that a member that is always due takes turns with the others.
		first.due = max(first.Step(now), now)
		heap.Fix(&a.queue, first.place)
	}
	return a.queue[0].due
}

type queue []*member

func (q queue) Len() int           { return len(q) }
func (q queue) Less(i, j int) bool { return q[i].due < q[j].due }

func (q queue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].place, q[j].place = i, j
}

func (q *queue) Push(x any) {
	m := x.(*member)
	m.place, *q = len(*q), append(*q, m)
}

func (q *queue) Pop() any { panic("agenda: members never leave") }

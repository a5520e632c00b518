package timing

import (
	"cmp"
	"math/big"
	"math/bits"
	"time"
)

// A Task is anything that asks for a shared resource again and again: a task on
// a processor, a message on a bus or a poll on a channel.
type Task struct {
	Name string
	// Cost is the longest time for which one request holds the resource.
	Cost time.Duration
	// Period is the least time between two requests.
	Period time.Duration
	// Deadline runs from a request to its end. Zero stands for Period.
	Deadline time.Duration
	// Jitter is how late a request may be queued. Only the fixed-priority
	// analyses of tasks and of CAN take it into account.
	Jitter time.Duration
}

func (t Task) deadline() time.Duration { return cmp.Or(t.Deadline, t.Period) }

// A Policy says which of the waiting requests goes next.
type Policy uint8

// The policies.
const (
	RM   Policy = iota // rate monotonic: the shortest period
	EDF                // the earliest deadline
	DM                 // deadline monotonic: the shortest relative deadline
	FCFS               // the oldest request
)

func (p Policy) String() string {
	switch p {
	case EDF:
		return "EDF"
	case DM:
		return "DM"
	case FCFS:
		return "FCFS"
	default:
		return "RM"
	}
}

// Utilisation returns the share of the resource that the tasks ask for, for
// people to read. No verdict rests on it.
func Utilisation(tasks []Task) float64 {
	var share float64
	for _, t := range tasks {
		if t.Period > 0 {
			share += float64(t.Cost) / float64(t.Period)
		}
	}
	return share
}

// plus adds times that are not negative, and saturates at Unbounded.
func plus(terms ...time.Duration) time.Duration {
	var sum time.Duration
	for _, term := range terms {
		if sum += term; sum < 0 {
			return Unbounded
		}
	}
	return sum
}

// times multiplies a time that is not negative, and saturates at Unbounded.
func times[N int | int64](n N, d time.Duration) time.Duration {
	high, low := bits.Mul64(uint64(n), uint64(d))
	if high != 0 || low > uint64(Unbounded) {
		return Unbounded
	}
	return time.Duration(low)
}

// floorDiv returns ⌊a/b⌋ for a ≥ 0 and b > 0.
func floorDiv(a, b time.Duration) int64 { return int64(a / b) }

// ceilDiv returns ⌈a/b⌉ for a ≥ 0 and b > 0.
func ceilDiv(a, b time.Duration) int64 {
	if a == 0 {
		return 0
	}
	return int64((a-1)/b) + 1
}

func gcd(a, b time.Duration) time.Duration {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// lcm saturates at Unbounded.
func lcm(a, b time.Duration) time.Duration {
	if a == Unbounded {
		return Unbounded
	}
	return times(floorDiv(a, gcd(a, b)), b)
}

// scaleUp returns ⌈d·numerator/denominator⌉, and saturates at Unbounded.
func scaleUp(d, numerator, denominator time.Duration) time.Duration {
	high, low := bits.Mul64(uint64(d), uint64(numerator))
	if high >= uint64(denominator) {
		return Unbounded
	}
	quotient, rest := bits.Div64(high, low, uint64(denominator))
	if quotient >= uint64(Unbounded) {
		return Unbounded
	}
	return time.Duration(quotient + min(rest, 1))
}

// exceedsCapacity says exactly whether the utilisation is above 1.
func exceedsCapacity(tasks []Task) bool { return compareLoad(tasks) > 0 }

// compareLoad compares the utilisation with 1. Fixed point settles all but the
// closest cases, since a sum of many unlike fractions grows long.
func compareLoad(tasks []Task) int {
	const one = 1 << 50
	var above time.Duration
	for _, t := range tasks {
		above = plus(above, scaleUp(t.Cost, one, t.Period))
	}
	if above < one {
		return -1
	}
	if above-time.Duration(len(tasks)) > one {
		return 1
	}
	sum := new(big.Rat)
	for _, t := range tasks {
		sum.Add(sum, big.NewRat(int64(t.Cost), int64(t.Period)))
	}
	return sum.Cmp(big.NewRat(1, 1))
}

package timing

import "time"

// maxTerms bounds the work of one analysis, in terms of its sums. What is not
// settled by then is reported as Unbounded, which is always safe.
const maxTerms = 100_000_000

// effort counts down the work that an analysis has left.
type effort int64

// settle iterates a monotonic recurrence of so many terms from start up to its
// least fixed point. It returns Unbounded if it finds none.
func (e *effort) settle(start time.Duration, terms int, next func(time.Duration) time.Duration) time.Duration {
	for t := start; t != Unbounded; {
		if *e -= effort(terms + 1); *e < 0 {
			break
		}
		following := next(t)
		if following <= t {
			return t
		}
		t = following
	}
	return Unbounded
}

// workload returns the cost of all that the tasks can queue in a window of length t.
func workload(tasks []Task, t time.Duration) time.Duration {
	var sum time.Duration
	for i := range tasks {
		task := &tasks[i]
		sum = plus(sum, times(ceilDiv(plus(t, task.Jitter), task.Period), task.Cost))
	}
	return sum
}

// A level is the tasks above some priority. Those of equal period and jitter
// are merged, which keeps the sums short for thousands of messages.
type level []Task

func (l level) with(task Task) level {
	for i := range l {
		if l[i].Period == task.Period && l[i].Jitter == task.Jitter {
			l[i].Cost = plus(l[i].Cost, task.Cost)
			return l
		}
	}
	return append(l, task)
}

// nonPreemptive returns the response times of tasks in order of falling
// priority, by Davis, Burns, Bril and Lukkien (2007). A request still wins if
// it comes less than tick after the resource fell free. A task without a period
// only blocks, and its own response is Unbounded.
func nonPreemptive(tasks []Task, tick time.Duration) []time.Duration {
	blocking := make([]time.Duration, len(tasks))
	for i := len(tasks) - 2; i >= 0; i-- {
		blocking[i] = max(blocking[i+1], tasks[i+1].Cost)
	}
	responses := make([]time.Duration, len(tasks))
	work := effort(maxTerms)
	var higher, including level
	for i, task := range tasks {
		responses[i] = Unbounded
		if task.Period <= 0 {
			continue
		}
		including = including.with(task)
		if load := compareLoad(including); load < 0 || load == 0 && blocking[i] == 0 {
			responses[i] = work.worstInstance(task, higher, blocking[i], tick)
		}
		higher = higher.with(task)
	}
	return responses
}

// worstInstance examines every request of the task in its busy period.
func (e *effort) worstInstance(task Task, higher []Task, blocking, tick time.Duration) time.Duration {
	busy := e.settle(task.Cost, len(higher), func(t time.Duration) time.Duration {
		return plus(blocking, workload(higher, t), workload([]Task{task}, t))
	})
	if busy == Unbounded {
		return Unbounded
	}
	var worst, wait time.Duration
	for q := range ceilDiv(plus(busy, task.Jitter), task.Period) {
		wait = e.settle(wait, len(higher), func(w time.Duration) time.Duration {
			return plus(blocking, times(q, task.Cost), workload(higher, plus(w, tick)))
		})
		if wait == Unbounded {
			return Unbounded
		}
		worst = max(worst, plus(task.Jitter, wait, task.Cost)-times(q, task.Period))
	}
	return worst
}

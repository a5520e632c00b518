package modbus

import (
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

// This file finds the addresses that a unit refuses. A block is read in one or more parts, each of which
// is one request. A refused part is cut in two, until a single span is refused. That span is then left out,
// and is tried again rarely.

const (
	// A refused span is tried again after firstRetry, and then after twice as long each time.
	// The longest wait is greater if the unit refuses by silence, because each try then takes a timeout.
	firstRetry, lastRetry, lastSilentRetry = 5 * time.Second, time.Minute, 10 * time.Minute
	// rejoinAfter is when a block that used to be read whole is tried whole again.
	rejoinAfter = time.Minute
	// A part counts as refused when it has gone unanswered so many times in a row, while the unit
	// answered other requests. Noise is the likelier cause if its block has been read whole before.
	silentTries, silentTriesOfWorkingBlock = 2, 5
)

// A spanState is what the master has learnt about a span.
type spanState struct {
	*span
	refusal  string // why the unit refuses it, or ""
	retryAt  core.Instant
	backoff  time.Duration
	misses   int32 // unanswered requests for it, since its last answer
	answered bool  // it has had an answer
	cut      bool  // a new part starts at this span
}

// A poll is a block as it is being read.
type poll struct {
	unit  *unit
	spans []spanState

	next   int  // the span at which the next part starts
	queued bool // it waits for free time, to read the parts from next on
	// regroup says that a span has been refused or accepted again, so the cuts may no longer be needed.
	regroup     bool
	workedWhole bool
	rejoinAt    core.Instant
}

// A part is the spans that one request reads.
type part []spanState

func (p part) extent() extent {
	e := p[0].extent
	for i := range p {
		e = e.union(p[i].extent)
	}
	return e
}

func (p part) misses() (most int) {
	for i := range p {
		most = max(most, int(p[i].misses))
	}
	return most
}

func (p part) noteMiss() {
	for i := range p {
		p[i].misses++
	}
}

func (p part) noteAnswer() {
	for i := range p {
		p[i].misses, p[i].answered = 0, true
	}
}

// markBad makes all of the part's variables bad.
func (p part) markBad(host core.Host, reason string, now core.Instant) {
	for i := range p {
		for _, v := range p[i].variables {
			host.Bad(&v.Variable, reason, now)
		}
	}
}

// nextPart returns the part to read next. At the end of the block it returns nil, and starts again.
// The refused spans that it passes over are marked bad once more, so that they do not turn stale.
// The host is not narrowed to core.Table, because a conversion between interfaces allocates now and then.
func (p *poll) nextPart(host core.Host, now core.Instant) part {
	for p.next < len(p.spans) && p.spans[p.next].refusal != "" && now < p.spans[p.next].retryAt {
		part(p.spans[p.next:p.next+1]).markBad(host, p.spans[p.next].refusal, now)
		p.next++
	}
	if p.next == len(p.spans) {
		p.restart(now)
		return nil
	}
	end := p.next + 1
	for end < len(p.spans) && !p.spans[end].cut && p.spans[end].refusal == "" && p.spans[end-1].refusal == "" {
		end++
	}
	return p.spans[p.next:end]
}

func (p *poll) restart(now core.Instant) {
	if p.regroup || p.workedWhole && now >= p.rejoinAt {
		for i := range p.spans {
			p.spans[i].cut = false
		}
	}
	p.next, p.regroup = 0, false
}

// accept records that the next part has been read.
func (p *poll) accept(read part) {
	p.next += len(read)
	p.workedWhole = p.workedWhole || len(read) == len(p.spans)
	if s := &read[0]; s.refusal != "" {
		s.refusal, s.backoff, p.regroup = "", 0, true
		p.unit.metrics.refused.Add(-int64(len(s.variables)))
	}
}

// refuse records that the unit refuses the next part. If that has several spans, it is cut, and is read again.
func (p *poll) refuse(refused part, reason string, longestRetry time.Duration, now core.Instant) {
	if len(refused) > 1 {
		refused[refused.bestCut()].cut = true
		p.rejoinAt = now.Add(rejoinAfter)
		return
	}
	s := &refused[0]
	if s.refusal == "" {
		p.regroup = true
		p.unit.metrics.refused.Add(int64(len(s.variables)))
	}
	s.backoff = min(max(2*s.backoff, firstRetry), longestRetry)
	s.refusal, s.retryAt = reason, now.Add(s.backoff)
}

// bestCut returns the span before which to cut: the one nearest the middle. A gap goes before all other
// places, because its addresses are the likeliest not to exist.
func (p part) bestCut() int {
	best, bestScore, end := 1, -len(p), p[0].end()
	for i := 1; i < len(p); i++ {
		score := -max(i-len(p)/2, len(p)/2-i)
		if p[i].start > end {
			score += len(p)
		}
		if score > bestScore {
			best, bestScore = i, score
		}
		end = max(end, p[i].end())
	}
	return best
}

// refusedBySilence reports whether a part has gone unanswered too often for chance.
func (p *poll) refusedBySilence(unanswered part) bool {
	if p.workedWhole {
		return unanswered.misses() >= silentTriesOfWorkingBlock
	}
	return unanswered.misses() >= silentTries
}

// divided reports whether any of the spans is refused, or is read apart from its block.
func divided(spans []spanState) bool {
	return slices.ContainsFunc(spans, func(s spanState) bool { return s.cut || s.refusal != "" })
}

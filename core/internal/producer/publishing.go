package producer

import (
	"math"

	"github.com/fieldbridge/fieldbridge/core"
)

// This file applies a variable's core.Publishing: deadband, min_interval and heartbeat.

// moved reports whether the value differs enough from the last sample's to be published.
func (s *state) moved() bool {
	v, value := s.variable, s.value()
	deadband := s.deadband()
	if deadband == 0 || !value.Numeric() {
		return !value.Equal(s.sent())
	}
	if v.Texts != nil && v.Texts[int64(value.Bits)] != v.Texts[int64(s.sent().Bits)] {
		return true // a deadband that is meant for a device's measurements must not hide a change of state
	}
	// The margin keeps 21.6 − 21.5, which is a shade over 0.1 in binary, from passing a deadband of 0.1.
	const margin = 1 + 1e-9
	step := distance(value, s.sent())
	if v.Scale != 0 {
		step *= math.Abs(v.Scale)
	}
	return step > deadband*margin
}

// deadband returns the change, in published units, that is still too small to be published.
func (s *state) deadband() float64 {
	switch v := s.variable; {
	case v.DeadbandPercent != nil && *v.DeadbandPercent > 0:
		return math.Abs(v.Published(s.sent()).Float()) * *v.DeadbandPercent / 100
	case v.Deadband != nil:
		return *v.Deadband
	default:
		return 0
	}
}

// distance subtracts integers as such, since a float64 cannot tell large neighbours apart.
func distance(a, b core.Value) float64 {
	switch {
	case a.Kind == core.KindUint:
		return float64(max(a.Bits, b.Bits) - min(a.Bits, b.Bits))
	case a.Kind != core.KindInt:
		return math.Abs(a.Float() - b.Float())
	case int64(a.Bits) > int64(b.Bits):
		return float64(a.Bits - b.Bits)
	default:
		return float64(b.Bits - a.Bits)
	}
}

// earliestSample returns when min_interval allows the next sample.
func (s *state) earliestSample() core.Instant {
	if interval := s.variable.MinInterval; interval != nil {
		return s.sentAt.Add(*interval)
	}
	return s.sentAt
}

// sampleDue returns when a sample goes out even if no reading comes.
func (s *state) sampleDue() core.Instant {
	if s.held {
		return s.earliestSample()
	}
	if heartbeat := s.variable.Heartbeat; heartbeat != nil && *heartbeat > 0 && s.seq > 0 {
		return max(s.sentAt.Add(*heartbeat), s.earliestSample())
	}
	return core.Never
}

// due returns when the variable's timer has work.
func (s *state) due() core.Instant { return min(s.staleAt, s.sampleDue()) }

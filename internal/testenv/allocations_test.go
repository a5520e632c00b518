package testenv

import (
	"runtime"
	"testing"
)

func TestAllocationsCountsOnlyItsOwnGoroutine(t *testing.T) {
	var kept []byte
	ask, done := make(chan struct{}, 1), make(chan struct{}, 1)
	defer close(ask)
	go func() {
		for range ask {
			kept = make([]byte, 100)
			done <- struct{}{}
		}
	}()
	if got := Allocations(func() { kept = make([]byte, 100) }); got != 1 || kept == nil {
		t.Errorf("one allocation counts as %d", got)
	}
	if got := Allocations(func() {
		for ask <- struct{}{}; len(done) == 0; {
			runtime.Gosched()
		}
		<-done
	}); got != 0 {
		t.Errorf("another goroutine's allocation counts as %d", got)
	}
}

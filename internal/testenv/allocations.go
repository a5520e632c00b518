package testenv

import "runtime"

// Allocations runs f twice, and returns how often the second run allocated.
// Unlike testing.AllocsPerRun it leaves out other goroutines, such as the timer
// that importing the NATS server starts.
func Allocations(f func()) int64 {
	f()
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	before := allocationsUnderWatch()
	watch(f)
	return allocationsUnderWatch() - before
}

//go:noinline
func watch(f func()) { f() }

func allocationsUnderWatch() (count int64) {
	runtime.GC() // publishes the profile
	var records []runtime.MemProfileRecord
	n, ok := runtime.MemProfile(nil, true)
	for !ok {
		records = make([]runtime.MemProfileRecord, 2*n)
		n, ok = runtime.MemProfile(records, true)
	}
	for _, record := range records[:n] {
		for _, pc := range record.Stack() {
			if runtime.FuncForPC(pc-1).Name() == "github.com/fieldbridge/fieldbridge/internal/testenv.watch" {
				count += record.AllocObjects
				break
			}
		}
	}
	return count
}

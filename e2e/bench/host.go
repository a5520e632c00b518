package main

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
)

func describeHost() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // cannot fail with a valid buffer
	load, _ := os.ReadFile("/proc/loadavg")
	lastMinute, _, _ := strings.Cut(string(load), " ")
	return fmt.Sprintf("%d × %s, Linux %s %s, %s, load average %s",
		runtime.NumCPU(), procText("/proc/cpuinfo", "model name"),
		unix.ByteSliceToString(name.Release[:]), unix.ByteSliceToString(name.Version[:]), runtime.Version(), lastMinute)
}

// procText returns the value in a file's line "key: value", or "".
func procText(path, key string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if name, value, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == key {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func (r *run) procNumber(path, key string) float64 {
	number, err := strconv.ParseFloat(strings.TrimSuffix(procText(path, key), " kB"), 64)
	if err != nil {
		r.Fatalf("%s has no %s", path, key)
	}
	return number
}

// idleSeconds returns how long the machine's cores have been idle, all added up.
func (r *run) idleSeconds() (idle float64) {
	text, err := os.ReadFile("/proc/uptime")
	r.must(err)
	_, err = fmt.Sscan(string(text), new(float64), &idle)
	r.must(err)
	return idle
}

// sleepUntil sleeps in the kernel, because Go's timers would round a device's pace to a millisecond.
func sleepUntil(deadline core.Instant) {
	until := unix.NsecToTimespec(int64(deadline))
	for unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &until, nil) == unix.EINTR {
		continue
	}
}

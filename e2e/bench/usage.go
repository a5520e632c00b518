package main

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// A usage is what one process takes, or several together.
type usage struct {
	// programPages is the part of memory that is mapped from the program's file, in MB.
	programPages float64
	cpu          float64 // in percent of one core
	memory       float64 // the highest PSS, in MB
	wakeUps      float64 // a second

	byRole map[string]*usage
}

// A program is the ids of some processes that work together, with the role of each.
type program map[int]string

// processes returns the supervisor and all its children. A child's role is its last argument.
func (g *gateway) processes() program {
	p := program{g.PID(): "supervisor"}
	folders, _ := filepath.Glob("/proc/[0-9]*")
	for _, folder := range folders {
		if procText(folder+"/status", "PPid") == strconv.Itoa(g.PID()) {
			pid, _ := strconv.Atoi(filepath.Base(folder))
			arguments, _ := os.ReadFile(folder + "/cmdline")
			arguments = bytes.TrimRight(arguments, "\x00")
			p[pid] = string(arguments[bytes.LastIndexByte(arguments, 0)+1:])
		}
	}
	return p
}

func (g *gateway) usage(length time.Duration) usage { return g.run.usages(length, g.processes())[0] }

// usages measures programs over the same stretch of time, so that all meet the same noise.
func (r *run) usages(length time.Duration, programs ...program) []usage {
	const readings = 10
	used := make([]usage, len(programs))
	addCounts := func(weight float64) {
		for i, p := range programs {
			for pid, role := range p {
				used[i].role(role).cpu += weight * 100 * r.cpuTime(pid).Seconds()
				used[i].role(role).wakeUps += weight * r.sleeps(pid)
			}
		}
	}
	began := time.Now()
	addCounts(-1)
	next := began
	for range readings {
		for i, p := range programs {
			r.readMemory(p, &used[i])
		}
		next = next.Add(length / readings)
		r.sleep(time.Until(next))
	}
	elapsed := time.Since(began).Seconds()
	addCounts(1)
	for i := range used {
		for _, part := range used[i].byRole {
			part.cpu /= elapsed
			part.wakeUps = max(0, part.wakeUps) / elapsed // a thread that ends takes its count with it
			used[i].cpu += part.cpu
			used[i].wakeUps += part.wakeUps
		}
	}
	return used
}

func (u *usage) role(name string) *usage {
	if u.byRole == nil {
		u.byRole = map[string]*usage{}
	}
	if u.byRole[name] == nil {
		u.byRole[name] = &usage{}
	}
	return u.byRole[name]
}

// readMemory raises u's memory figures to the program's present ones.
func (r *run) readMemory(p program, u *usage) {
	var total, files float64
	for pid, role := range p {
		rollup := fmt.Sprintf("/proc/%d/smaps_rollup", pid)
		megabytes := r.procNumber(rollup, "Pss") / 1024
		files += r.procNumber(rollup, "Pss_File") / 1024
		u.role(role).memory = max(u.role(role).memory, megabytes)
		total += megabytes
	}
	if total > u.memory {
		u.memory, u.programPages = total, files
	}
}

func (r *run) cpuTime(pid int) time.Duration {
	var used unix.Timespec
	r.must(unix.ClockGettime(int32(^pid<<3|2), &used)) // the clock that clock_getcpuclockid names
	return time.Duration(used.Nano())
}

// sleeps returns how often a process's threads have gone to sleep.
func (r *run) sleeps(pid int) (sleeps float64) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	for _, thread := range threads {
		count, _ := strconv.ParseFloat(procText(thread, "voluntary_ctxt_switches"), 64) // the thread may have ended
		sleeps += count
	}
	return sleeps
}

// recordProcesses records what each of the gateway's processes takes.
func (r *run) recordProcesses(u usage) {
	r.record("PSS that is pages of the program's file", u.programPages, " MB")
	for _, role := range slices.Sorted(maps.Keys(u.byRole)) {
		r.record(role+" process: PSS", u.byRole[role].memory, " MB")
		r.record(role+" process: CPU", u.byRole[role].cpu, "%")
		r.record(role+" process: wake-ups", u.byRole[role].wakeUps, "/s")
	}
}

// Package chaos runs gateways through a long series of overlapping faults, and then checks
// from outside that they kept their promises.
//
// Each gateway is the built binary, at a site of its own: a device on each transport, a
// Mosquitto and a NATS server behind links that can fail, and a sender of commands. The site
// keeps a record of what the devices gave and took, what the subscribers received, and when
// each part was disturbed on purpose. The audit judges only that record.
//
// No device gives a value twice, and no two commands carry the same value, so every sample and write can be
// traced. The faults are listed in faults_test.go. The audit demands the following:
//
//   - No silent loss. Each uplink gets every seq in order, all that the other uplink got, and every CAN frame
//     that was sent to a healthy bus. It may lack as many samples as the status or the log reported lost, and
//     those of the last second before a kill -9 of everything.
//   - No wrong good value. The device gave the value for that variable, within 0.6 s of the sample's time, and
//     after the previous value. Time in which the device was faulty or the field process was suspended does not
//     count. On serial and SPI, neither does a restart of the bus.
//   - No old good value. A value turns stale within 0.6 s of stale_after, and no good value stays retained after
//     a stop. Time in which the uplink process was down does not count.
//   - No write reaches a device after a newer write, twice for one id, or over 0.3 s after its expiry. The same
//     value may be resent where docs/use/commands.md allows that.
//   - True results. An ok write reached the device, and a rejected write did not. Each result comes within 2 s,
//     but may be late or lost if the command's bus or broker was disturbed.
//   - No bus is disturbed from upstream. No poll or cyclic frame is 0.6 s late, no sample is stale, and no
//     fallback is written. A fault or reload of that bus or of the field process excuses these for up to 5 s more.
//
// Mosquitto keeps what it has acknowledged only in memory, so the test lets the subscriber catch up before it kills
// Mosquitto. The serial noise flips one bit at a time, so it never makes the errors that the check byte misses.
//
// A failure prints the broken rule, the faults around that moment, and the name of a file with every event and
// log line. The seed does not fix how the faults fall against the polls. Before a long run,
// "echo 2000000 > /proc/self/timerslack_ns" spares Go's runtime many wake-ups.
//
// These variables of the environment change a run:
//
//	CHAOS_FAULTS    how many faults in all; by default, each kind once
//	CHAOS_GATEWAYS  how many gateways share them, side by side
//	CHAOS_SEED      the seed of the faults' order and lengths, and of the commands
//	CHAOS_ONLY      a regular expression that the names of the faults must match
package chaos

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

func TestMain(m *testing.M) { gatewaytest.Main(m) }

func TestChaos(t *testing.T) {
	testenv.Program(t, "mosquitto")
	testenv.Program(t, "stty")
	gatewaytest.Binary(t)

	only := regexp.MustCompile(os.Getenv("CHAOS_ONLY"))
	kinds := slices.DeleteFunc(allFaults(), func(f fault) bool { return !only.MatchString(f.name) })
	if len(kinds) == 0 {
		t.Fatalf("no fault matches CHAOS_ONLY=%s", only)
	}
	faults, gateways := setting(t, "CHAOS_FAULTS", len(kinds)), setting(t, "CHAOS_GATEWAYS", 5)
	seed := uint64(setting(t, "CHAOS_SEED", 1))
	t.Logf("CHAOS_FAULTS=%d CHAOS_GATEWAYS=%d CHAOS_SEED=%d, with %d kinds of fault", faults, gateways, seed, len(kinds))

	machine := watchMachine(t)
	var mutex sync.Mutex
	total := map[string]int{}
	var running sync.WaitGroup // t.Parallel would run only as many as there are cores
	for number, schedule := range deal(kinds, faults, gateways, rand.New(rand.NewPCG(seed, 0))) {
		running.Go(func() {
			t.Run(fmt.Sprint("gateway", number), func(t *testing.T) {
				s := newSite(t, number, machine)
				s.run(schedule, rand.New(rand.NewPCG(seed, uint64(number)+1)))
				result := audit(&s.record)
				s.report(result.violations)
				mutex.Lock()
				defer mutex.Unlock()
				for name, count := range result.counts {
					total[name] += count
				}
			})
		})
	}
	running.Wait()
	for _, name := range slices.Sorted(maps.Keys(total)) {
		t.Logf("%9d %s", total[name], name)
	}
	for _, name := range []string{countGoodSamples, countWrites, countFollowerWrites} {
		if total[name] == 0 {
			t.Errorf("the run proves nothing, as it had no %s", name)
		}
	}
}

func setting(t *testing.T, name string, byDefault int) int {
	text := os.Getenv(name)
	if text == "" {
		return byDefault
	}
	number, err := strconv.Atoi(text)
	if err != nil || number < 1 {
		t.Fatalf("%s=%s is not a whole number from 1", name, text)
	}
	return number
}

// A step is one fault in a gateway's schedule.
type step struct {
	fault
	pause  time.Duration // since the start of the previous fault
	length time.Duration
}

// deal shuffles the kinds of fault again and again, and deals them out to the gateways in turn.
func deal(kinds []fault, faults, gateways int, random *rand.Rand) [][]step {
	schedules := make([][]step, gateways)
	for i := range faults {
		if i%len(kinds) == 0 {
			random.Shuffle(len(kinds), func(a, b int) { kinds[a], kinds[b] = kinds[b], kinds[a] })
		}
		schedules[i%gateways] = append(schedules[i%gateways], step{
			fault:  kinds[i%len(kinds)],
			pause:  time.Duration(random.IntN(1200)) * time.Millisecond,
			length: time.Duration(250*math.Pow(16, random.Float64())) * time.Millisecond, // up to 4 s, and mostly short
		})
	}
	return schedules
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

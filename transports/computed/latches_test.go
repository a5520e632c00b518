package computed

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
)

const latchedAlarm = hot + `expression: a > 90, latch: true`

func newLatchRig(t *testing.T) *rig {
	r := newRig(t, latchedAlarm)
	r.stateDir = t.TempDir()
	r.restart(latchedAlarm)
	return r
}

// restartGateway stops the bus in good order, and starts it without its shared memory.
func (r *rig) restartGateway(variables ...string) {
	stopped, stop := context.WithCancel(r.Context())
	stop()
	r.calculator.latches.keepSaved(stopped)
	clear(r.saved)
	r.results = nil
	r.restart(variables...)
}

func (r *rig) wantWarning(part string) {
	r.Helper()
	r.warningsMutex.Lock()
	defer r.warningsMutex.Unlock()
	if len(r.warnings) != 1 || !strings.Contains(r.warnings[0], part) {
		r.Fatalf("got the warnings %q, want %q", r.warnings, part)
	}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func TestALatchAndItsResetOutlastTheGateway(t *testing.T) {
	r := newLatchRig(t)
	r.frame(95)
	r.restartGateway(latchedAlarm)
	r.restartGateway(latchedAlarm)
	r.frame(80)
	r.want("hot=true")
	r.set(false, core.OK)
	r.restartGateway(latchedAlarm)
	r.frame(80)
	r.want("hot=false")
}

func TestSharedMemoryCorrectsAFileThatAKilledProcessLeftBehind(t *testing.T) {
	r := newLatchRig(t)
	r.frame(95)
	r.restart(latchedAlarm) // the latch has not reached the file
	r.restartGateway(latchedAlarm)
	r.frame(80)
	r.want("hot=true")

	r.set(false, core.OK)
	r.restart(latchedAlarm) // nor has the reset
	r.restartGateway(latchedAlarm)
	r.frame(80)
	r.want("hot=false")
}

func TestALatchThatWasRemovedIsForgotten(t *testing.T) {
	r := newLatchRig(t)
	r.frame(95)
	r.restartGateway(hot + `expression: a > 90`)
	r.restartGateway(latchedAlarm)
	r.frame(80)
	r.want("hot=false")
}

func TestAnUnreadableLatchFileRaisesAWarning(t *testing.T) {
	for content, want := range map[string]string{
		`{"version":1,"lat`:                 "is damaged",
		`{"version":2,"latched":["c/hot"]}`: "unknown format version 2",
	} {
		r := newLatchRig(t)
		r.must(os.Mkdir(filepath.Join(r.stateDir, "computed"), 0o700))
		r.must(os.WriteFile(r.calculator.latches.path, []byte(content), 0o600))
		r.restartGateway(latchedAlarm)
		r.wantWarning(want)
	}
}

func TestALatchThatCannotBeSavedRaisesAWarningUntilItIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newLatchRig(t)
		obstacle := filepath.Join(r.stateDir, "computed")
		r.must(os.WriteFile(obstacle, nil, 0o600))
		r.frame(95)
		go r.calculator.latches.keepSaved(t.Context())
		synctest.Wait()
		r.wantWarning("cannot be saved")

		r.must(os.Remove(obstacle))
		time.Sleep(latchRetryPeriod)
		synctest.Wait()
		content, err := os.ReadFile(r.calculator.latches.path)
		if err != nil || string(content) != `{"version":1,"latched":["c/hot"]}` || len(r.warnings) > 0 {
			t.Errorf("the file has %s (%v), and the warnings are %q", content, err, r.warnings)
		}
	})
}

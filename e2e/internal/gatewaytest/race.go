package gatewaytest

import (
	"debug/buildinfo"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// HasRaceDetector reports whether $FIELDBRIDGE_BINARY was built with -race.
var HasRaceDetector = sync.OnceValue(func() bool {
	info, err := buildinfo.ReadFile(os.Getenv(binaryVariable))
	return err == nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
})

// SkipUnderRaceDetector skips a test that means nothing against a binary with the race detector.
func SkipUnderRaceDetector(tb testing.TB, reason string) {
	tb.Helper()
	if HasRaceDetector() {
		tb.Skip("the binary has the race detector: " + reason)
	}
}

// A raceLog is a folder in which each process writes its race reports. Standard error would not
// do: tests kill processes, whose exit status then shows no race, and some stall or close the log.
type raceLog string

func newRaceLog() (raceLog, error) {
	folder, err := os.MkdirTemp("", "races")
	if err != nil {
		return "", err
	}
	return raceLog(folder), os.Chmod(folder, 0o777) // some tests run the binary as another user
}

// options returns the value of GORACE that sends reports here. It also ends the
// second for which the detector would otherwise delay each exit.
func (l raceLog) options() string {
	return "atexit_sleep_ms=0 log_path=" + filepath.Join(string(l), "report")
}

// close removes the folder, and returns the reports that were in it.
func (l raceLog) close() string {
	defer os.RemoveAll(string(l))
	var reports strings.Builder
	files, _ := filepath.Glob(filepath.Join(string(l), "report.*"))
	for _, file := range files {
		text, _ := os.ReadFile(file)
		reports.Write(text)
	}
	return reports.String()
}

// failOnRace fails the test, when it ends, if the command or any child of it has reported a race.
func failOnRace(tb testing.TB, cmd *exec.Cmd) {
	tb.Helper()
	if !HasRaceDetector() {
		return
	}
	log, err := newRaceLog()
	if err != nil {
		tb.Fatal(err)
	}
	cmd.Env = append(cmd.Environ(), "GORACE="+log.options())
	tb.Cleanup(func() {
		if reports := log.close(); reports != "" {
			tb.Errorf("%s, or a child of it, has a data race:\n%s", strings.Join(cmd.Args, " "), reports)
		}
	})
}

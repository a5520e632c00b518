// Package gatewaytest runs the built fieldbridge binary for tests.
//
// The binary is built on first use, unless $FIELDBRIDGE_BINARY names one. If that
// one has the race detector, a report from any of its processes fails the test.
package gatewaytest

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// binaryVariable names a binary that is already built.
const binaryVariable = "FIELDBRIDGE_BINARY"

var buildFolder string

// Main is the TestMain of a package that uses the binary.
func Main(m *testing.M) {
	defer RemoveBinary()
	// These tests mostly wait, so more of them fit side by side than there are cores. A -parallel flag still wins.
	_ = flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0))))
	if !HasRaceDetector() {
		m.Run()
		return
	}
	// This log is for the processes that tests start without StartCommand.
	races, err := newRaceLog()
	if err != nil {
		panic(err)
	}
	_ = os.Setenv("GORACE", races.options())
	m.Run()
	if reports := races.close(); reports != "" {
		panic("a process that a test started has a data race:\n" + reports)
	}
}

// RemoveBinary removes what Binary has built, if anything.
func RemoveBinary() { _ = os.RemoveAll(buildFolder) }

// Root returns the folder of the module.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

var build = sync.OnceValues(func() (path string, err error) {
	if given := os.Getenv(binaryVariable); given != "" {
		return given, nil
	}
	// go test caches a result until a file that the test looked at has changed.
	_ = filepath.WalkDir(Root(), func(name string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		_, _ = os.Stat(name)
		return nil
	})
	buildFolder, err = os.MkdirTemp("", "fieldbridge")
	if err != nil {
		return "", err
	}
	_ = os.Chmod(buildFolder, 0o755) // some tests run it as another user
	path = filepath.Join(buildFolder, "fieldbridge")
	cmd := exec.Command("go", "build", "-ldflags=-s", "-o", path, "./cmd/fieldbridge")
	cmd.Dir = Root()
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return path, nil
})

// Binary returns the path of fieldbridge: $FIELDBRIDGE_BINARY, or else one built on first use.
func Binary(tb testing.TB) string {
	tb.Helper()
	path, err := build()
	if err != nil {
		tb.Fatalf("build fieldbridge: %v", err)
	}
	return path
}

// Folder returns a temporary folder whose path is short enough for sockets in it.
func Folder(tb testing.TB) string {
	tb.Helper()
	return testenv.Folder(tb)
}

// WriteFile writes a file into a folder and returns its path. Tabs that start
// lines are dropped, so that YAML can be indented with the Go code around it.
func WriteFile(tb testing.TB, folder, name, text string) string {
	tb.Helper()
	var b strings.Builder
	for line := range strings.Lines(strings.TrimPrefix(text, "\n")) {
		b.WriteString(strings.TrimLeft(line, "\t"))
	}
	path := filepath.Join(folder, name)
	if err := os.WriteFile(path, []byte(b.String()), 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

// Config writes plant.yaml into a new Folder, formatted as by Sprintf, and returns its path.
func Config(tb testing.TB, format string, args ...any) string {
	tb.Helper()
	return WriteFile(tb, Folder(tb), "plant.yaml", fmt.Sprintf(format, args...))
}

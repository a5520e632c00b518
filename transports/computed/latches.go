package computed

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

const (
	latchFileVersion = 1
	maxLatchFile     = 16 << 20 // bytes; more than the paths of maxVariables take
	latchRetryPeriod = time.Second
)

// savedLatches is the content of a latchFile, in JSON.
type savedLatches struct {
	Version int      `json:"version"`
	Latched []string `json:"latched"` // the variables' paths
}

// A latchFile keeps one bus's latched alarms across a restart of the whole gateway, which shared memory
// does not outlast. The calculator only notes each change. Another goroutine waits for the disk.
type latchFile struct {
	path        string
	diagnostics core.Diagnostics
	// changed holds a token while the file is out of date.
	changed chan struct{}
	warning string // the warning that is raised, if any

	mutex   sync.Mutex
	latched map[string]bool // by path; no entry is false
}

// openLatchFile reads the bus's file. If that fails, it raises a warning, and no alarm starts latched.
func openLatchFile(plan *core.Plan, diagnostics core.Diagnostics) *latchFile {
	f := &latchFile{
		path: filepath.Join(plan.StateDir, "computed", plan.Bus.Name+".json"), diagnostics: diagnostics,
		changed: make(chan struct{}, 1), latched: map[string]bool{},
	}
	if err := f.read(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.warn("alarms that were latched before the gateway started may have cleared: " + err.Error())
	}
	return f
}

func (f *latchFile) read() error {
	content, err := diskcall.ReadFile(f.path, maxLatchFile)
	if err != nil {
		return err
	}
	var saved savedLatches
	if err := json.Unmarshal(content, &saved); err != nil {
		return fmt.Errorf("%s is damaged: %w", f.path, err)
	}
	if saved.Version != latchFileVersion {
		return fmt.Errorf("%s has the unknown format version %d", f.path, saved.Version)
	}
	for _, path := range saved.Latched {
		f.latched[path] = true
	}
	return nil
}

// paths returns the latched alarms, in order.
func (f *latchFile) paths() []string {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return slices.Sorted(maps.Keys(f.latched))
}

// set notes whether an alarm is latched. It does not wait for the disk.
func (f *latchFile) set(path string, latched bool) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if f.latched[path] == latched {
		return
	}
	if latched {
		f.latched[path] = true
	} else {
		delete(f.latched, path)
	}
	f.markChanged()
}

func (f *latchFile) markChanged() {
	select {
	case f.changed <- struct{}{}:
	default:
	}
}

// keepSaved writes the file after each change until ctx ends, and then once more if it is out of date.
func (f *latchFile) keepSaved(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-f.changed:
			if !f.write() {
				select {
				case <-time.After(latchRetryPeriod):
				case <-ctx.Done():
				}
			}
		case <-ctx.Done():
		}
	}
	if len(f.changed) > 0 {
		f.write()
	}
}

// write saves the present latches. If it cannot, it raises a warning and leaves the file marked as changed.
func (f *latchFile) write() (ok bool) {
	content, _ := json.Marshal(savedLatches{Version: latchFileVersion, Latched: f.paths()}) // strings always can be
	if err := diskcall.ReplaceFile(f.path, content); err != nil {
		f.warn("latched alarms cannot be saved, so a restart of the gateway would clear them: " + err.Error())
		f.markChanged()
		return false
	}
	f.warn("")
	return true
}

// warn raises a warning in place of the last one. An empty text raises none.
func (f *latchFile) warn(text string) {
	if f.warning != "" && f.warning != text {
		f.diagnostics.Warn(nil, f.warning, false)
	}
	if text != "" {
		f.diagnostics.Warn(nil, text, true)
	}
	f.warning = text
}

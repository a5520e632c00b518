package sparkplug

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

// A bdSeqCounter numbers a node's connections. It goes on where an earlier process stopped.
// Otherwise a host could take the earlier process's late will for the death of the present connection.
type bdSeqCounter struct {
	path     string // of a file whose one byte is the next number
	loadOnce sync.Once

	mutex  sync.Mutex
	next   uint8
	saving chan struct{} // while the file is behind; closed once it has caught up
}

func newBdSeqCounter(stateDir, uplink string) *bdSeqCounter {
	return &bdSeqCounter{path: filepath.Join(stateDir, uplink+".v1.bdseq")}
}

// load reads the file before the first connection. If it cannot be read in time, the count starts at 0.
func (c *bdSeqCounter) load() {
	c.loadOnce.Do(func() {
		const longest = 4 << 10
		if saved, _ := diskcall.ReadFile(c.path, longest); len(saved) > 0 {
			c.next = saved[0]
		}
	})
}

// take returns the number of a new connection, and does not wait for the disk.
func (c *bdSeqCounter) take() uint8 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.next++
	if c.saving == nil {
		c.saving = make(chan struct{})
		go c.save(c.next)
	}
	return c.next - 1
}

func (c *bdSeqCounter) save(next uint8) {
	// The file is not emptied first, so a kill cannot leave it so. The spool reports a disk that fails.
	_ = os.MkdirAll(filepath.Dir(c.path), 0o750)
	if file, err := os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE|syscall.O_NONBLOCK, 0o600); err == nil {
		_, _ = file.Write([]byte{next})
		_ = file.Close()
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.next != next {
		go c.save(c.next)
		return
	}
	close(c.saving)
	c.saving = nil
}

// awaitSaved waits until the file has the next number, or ctx ends.
func (c *bdSeqCounter) awaitSaved(ctx context.Context) {
	c.mutex.Lock()
	saving := c.saving
	c.mutex.Unlock()
	if saving != nil {
		select {
		case <-saving:
		case <-ctx.Done():
		}
	}
}

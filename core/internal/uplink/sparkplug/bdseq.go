package sparkplug

import (
	"context"
	"os"
	"path/filepath"
	"sync"
)

// A bdSeqCounter numbers a node's connections. It goes on where an earlier process
// stopped, or a host could take the late will of that one for the death of this one.
type bdSeqCounter struct {
	path string // of a file whose one byte is the next number

	mutex  sync.Mutex
	next   uint8
	saving chan struct{} // while the file is behind; closed once it has caught up
}

func newBdSeqCounter(stateDir, uplink string) *bdSeqCounter {
	c := &bdSeqCounter{path: filepath.Join(stateDir, uplink+".v1.bdseq")}
	if saved, _ := os.ReadFile(c.path); len(saved) > 0 { // without it the count starts at 0
		c.next = saved[0]
	}
	return c
}

// take returns the number of a new connection, and does not wait for the disk.
func (c *bdSeqCounter) take() uint8 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.next++; c.saving == nil {
		c.saving = make(chan struct{})
		go c.save(c.next)
	}
	return c.next - 1
}

func (c *bdSeqCounter) save(next uint8) {
	// The file is not emptied first, so a kill cannot leave it so. The spool reports a disk that fails.
	if file, err := os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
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

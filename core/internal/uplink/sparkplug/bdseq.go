package sparkplug

import (
	"os"
	"path/filepath"
	"sync"
)

// A bdSeqCounter numbers a node's connections. It goes on where an earlier process
// stopped, or a host could take the late will of that one for the death of this one.
type bdSeqCounter struct {
	path   string // of a file whose one byte is the next number
	next   uint8
	saving sync.Mutex
}

func newBdSeqCounter(stateDir, uplink string) *bdSeqCounter {
	c := &bdSeqCounter{path: filepath.Join(stateDir, uplink+".v1.bdseq")}
	if saved, _ := os.ReadFile(c.path); len(saved) == 1 { // without it the count starts at 0
		c.next = saved[0]
	}
	return c
}

// take returns the number of a new connection, and does not wait for the disk.
func (c *bdSeqCounter) take() uint8 {
	number := c.next
	c.next++
	if next := c.next; c.saving.TryLock() {
		go func() {
			defer c.saving.Unlock()
			_ = os.WriteFile(c.path, []byte{next}, 0o600) // the spool reports a disk that fails
		}()
	}
	return number
}

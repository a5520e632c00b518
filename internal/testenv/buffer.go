package testenv

import (
	"strings"
	"sync"
)

// A Buffer keeps what is written to it, such as a log, for a test to read meanwhile.
type Buffer struct {
	mutex sync.Mutex
	text  strings.Builder
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.text.Write(p)
}

func (b *Buffer) String() string {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.text.String()
}

// Count returns how often text occurs.
func (b *Buffer) Count(text string) int { return strings.Count(b.String(), text) }

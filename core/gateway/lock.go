package gateway

import (
	"errors"
	"fmt"
	"os"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

// A stateLock keeps other gateways out of a state folder. The kernel releases it
// when the supervisor ends, however it does. Nil is a folder that could not be locked.
type stateLock struct {
	folder *os.File
}

// lockState returns held if that is already the lock on the folder.
func lockState(path string, held *stateLock, log zerolog.Logger) (*stateLock, error) {
	err := os.MkdirAll(path, 0o750)
	var folder *os.File
	if err == nil {
		folder, err = os.Open(path)
	}
	if err != nil {
		// A disk that has failed must not stop the buses.
		log.Error().Err(err).Msg("cannot use the state folder: nothing will be kept on disk")
		return nil, nil
	}
	if held.covers(folder) {
		return held, folder.Close()
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		_ = folder.Close()
		return nil, fmt.Errorf("the state folder %s is in use by another gateway; give each its own state_dir", path)
	} else if err != nil {
		log.Warn().Err(err).Msg("cannot lock the state folder: a second gateway on it would go unnoticed")
	}
	return &stateLock{folder}, nil
}

func (l *stateLock) covers(folder *os.File) bool {
	if l == nil {
		return false
	}
	mine, myErr := l.folder.Stat()
	other, otherErr := folder.Stat()
	return myErr == nil && otherErr == nil && os.SameFile(mine, other)
}

func (l *stateLock) release() { l.releaseUnless(nil) }

func (l *stateLock) releaseUnless(kept *stateLock) {
	if l != nil && l != kept {
		_ = l.folder.Close() // it was only read
	}
}

package gateway

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

// lockCheckInterval is how often the supervisor looks whether its state folder still exists.
const lockCheckInterval = time.Second

var errStateInUse = errors.New("in use by another gateway; give each its own state_dir")

// A stateLock keeps other gateways out of the state folder. The kernel releases
// the lock when the supervisor ends, however it does.
type stateLock struct {
	log zerolog.Logger

	mutex sync.Mutex
	held  lockedFolder
}

// A lockedFolder has a nil file if the folder at path could not be locked.
type lockedFolder struct {
	path string
	file *os.File
}

// lockFolder makes the folder if it is missing, and locks it. It returns held if that is already this folder's lock.
func lockFolder(path string, held *os.File) (*os.File, error) {
	return diskcall.Do(path, func() (*os.File, error) {
		if err := os.MkdirAll(path, 0o750); err != nil {
			return nil, err
		}
		folder, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		if held != nil && sameFile(folder, held) {
			return held, folder.Close()
		}
		switch err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
		case errors.Is(err, unix.EWOULDBLOCK):
			return nil, errors.Join(fmt.Errorf("the state folder %s is %w", path, errStateInUse), folder.Close())
		case err != nil:
			return nil, errors.Join(fmt.Errorf("cannot lock %s: %w", path, err), folder.Close())
		}
		return folder, nil
	})
}

func sameFile(a, b *os.File) bool {
	first, firstErr := a.Stat()
	second, secondErr := b.Stat()
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// prepare locks a state folder that is about to replace the present one. It fails only if another
// gateway has that folder, because a disk that has failed must not stop the buses.
func (l *stateLock) prepare(path string) (lockedFolder, error) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	file, err := lockFolder(path, l.held.file)
	if errors.Is(err, errStateInUse) {
		return lockedFolder{}, err
	}
	if err != nil {
		l.log.Error().Err(err).Msg("cannot use the state folder: nothing will be kept on disk")
	}
	return lockedFolder{path, file}, nil
}

// adopt makes a prepared folder the state folder, and unlocks the one before.
func (l *stateLock) adopt(next lockedFolder) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.held.unlockUnless(next)
	l.held = next
}

// abandon unlocks a prepared folder that is not going to be used.
func (l *stateLock) abandon(prepared lockedFolder) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	prepared.unlockUnless(l.held)
}

func (l *stateLock) release() { l.adopt(lockedFolder{}) }

func (f lockedFolder) unlockUnless(kept lockedFolder) {
	if f.file != nil && f.file != kept.file {
		_ = f.file.Close() // it was only read
	}
}

// watch makes and locks the state folder again whenever it has been deleted or replaced, until ctx ends.
func (l *stateLock) watch(ctx context.Context) {
	for inUse := false; ; {
		select {
		case <-time.After(aligned.Delay(lockCheckInterval)):
		case <-ctx.Done():
			return
		}
		err := l.renew()
		if errors.Is(err, errStateInUse) && !inUse {
			l.log.Error().Err(err).Msg("the state folder was replaced, and cannot be locked again")
		}
		inUse = errors.Is(err, errStateInUse)
	}
}

func (l *stateLock) renew() error {
	l.mutex.Lock()
	before := l.held
	l.mutex.Unlock()
	file, err := lockFolder(before.path, before.file) // without the mutex, since the disk may hang
	if err != nil || file == before.file {
		return err
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	renewed := lockedFolder{before.path, file}
	if l.held != before { // a reload came in between
		renewed.unlockUnless(l.held)
		return nil
	}
	if before.file == nil {
		l.log.Info().Str("folder", before.path).Msg("the state folder can be used again")
	} else {
		l.log.Warn().Str("folder", before.path).Msg("the state folder was deleted or replaced: it is made and locked again")
	}
	before.unlockUnless(renewed)
	l.held = renewed
	return nil
}

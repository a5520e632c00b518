package diskcall

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestHungCallIsNotRepeatedAndOtherPathsGoOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int32
		recovered := make(chan struct{})
		hang := func() error {
			calls.Add(1)
			<-recovered
			return nil
		}
		for range 100 {
			began := time.Now()
			err := Run("hung", hang)
			if !errors.Is(err, ErrTimeout) || time.Since(began) != Timeout {
				t.Fatalf("got %v after %v", err, time.Since(began))
			}
		}
		if err := Run("healthy", func() error { return nil }); err != nil || calls.Load() != 1 {
			t.Errorf("another path gave %v, and %d calls hang", err, calls.Load())
		}
		close(recovered)
		if err := Run("hung", hang); err != nil {
			t.Errorf("after the disk has recovered: %v", err)
		}
	})
}

func TestWaitForAHungDiskEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		recovered := make(chan struct{})
		defer close(recovered)
		_ = Run("stuck", func() error {
			<-recovered
			return nil
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		began := time.Now()
		_, err := ReadFileContext(ctx, "stuck", 1)
		if !errors.Is(err, context.DeadlineExceeded) || time.Since(began) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestReadFileTakesOnlyAPlainFileWithinTheLimit(t *testing.T) {
	plain, fifo := filepath.Join(t.TempDir(), "new", "plain"), filepath.Join(t.TempDir(), "fifo")
	if err := errors.Join(ReplaceFile(plain, []byte("four")), syscall.Mkfifo(fifo, 0o600)); err != nil {
		t.Fatal(err)
	}
	if content, err := ReadFile(plain, 4); string(content) != "four" {
		t.Errorf("read %q, %v", content, err)
	}
	for path, want := range map[string]string{plain: "larger than 3 bytes", fifo: "not a plain file"} {
		if _, err := ReadFile(path, 3); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

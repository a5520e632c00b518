package diskcall

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
)

// ReadFile returns the content of a plain file of at most limit bytes, within Timeout.
func ReadFile(path string, limit int64) ([]byte, error) {
	return ReadFileContext(context.Background(), path, limit)
}

// ReadFileContext is ReadFile that also stops waiting when ctx ends.
func ReadFileContext(ctx context.Context, path string, limit int64) ([]byte, error) {
	return doContext(ctx, path, func() ([]byte, error) {
		file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO would wait for a writer
		if err != nil {
			return nil, err
		}
		defer file.Close()
		info, err := file.Stat()
		if err != nil {
			return nil, err
		}
		if !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is not a plain file", path)
		}
		content, err := io.ReadAll(io.LimitReader(file, limit+1))
		if int64(len(content)) > limit {
			return nil, fmt.Errorf("%s is larger than %d bytes", path, limit)
		}
		return content, err
	})
}

// ReplaceFile gives a file new content within Timeout, and makes its folder if that is missing.
// A crash leaves the old content or the new.
func ReplaceFile(path string, content []byte) error {
	return ReplaceFileContext(context.Background(), path, content)
}

// ReplaceFileContext is ReplaceFile that also stops waiting when ctx ends. The file may then still be replaced.
func ReplaceFileContext(ctx context.Context, path string, content []byte) error {
	_, err := doContext(ctx, path, func() (struct{}, error) { return struct{}{}, replace(path, content) })
	return err
}

func replace(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

package broker

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

// folderCheckInterval is how often the broker looks whether its folder has been deleted.
const folderCheckInterval = 2 * time.Second

// makeFolder makes the folder for the streams that clients create, and reports whether it was missing.
// The server's own calls to the disk have no time limit, so this also finds a hung disk before they do.
func (b *Broker) makeFolder() (wasMissing bool, err error) {
	folder := filepath.Join(b.storeDir, "jetstream")
	return diskcall.Do(folder, func() (bool, error) {
		_, err := os.Stat(folder)
		if !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
		return true, os.MkdirAll(folder, 0o700)
	})
}

// restoreFolder makes a deleted folder again. The streams that were stored in it would go on in
// unlinked files and vanish at the next start, so each is created anew, empty, and its loss is logged.
func (b *Broker) restoreFolder(ctx context.Context) {
	if wasMissing, err := b.makeFolder(); !wasMissing || err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	var onDisk []*jetstream.StreamInfo
	list := b.streams.ListStreams(ctx)
	for stream := range list.Info() {
		if stream.Config.Storage == jetstream.FileStorage {
			onDisk = append(onDisk, stream)
		}
	}
	failure, lost := list.Err(), uint64(0)
	for _, stream := range onDisk {
		lost += stream.State.Msgs
		_ = b.streams.DeleteStream(ctx, stream.Config.Name) // it complains that the files are gone
		_, err := b.streams.CreateStream(ctx, stream.Config)
		failure = errors.Join(failure, err)
	}
	b.log.Warn().Err(failure).Str("folder", b.storeDir).Int("streams", len(onDisk)).Uint64("messages_lost", lost).
		Msg("the embedded broker's folder was deleted, and has been made again")
}

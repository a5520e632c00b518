package command

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

const (
	journalName = "commands.jsonl"
	// maxJournal is far more than the remembered ids and maxGrowth together.
	maxJournal = 256 << 20
)

// MoveJournal takes the journal from one state folder to another, so that a change of state_dir
// lets no id run twice. A journal that is there already is kept, ahead of the moved records.
// Call it before the Dispatcher runs.
func MoveJournal(from, to string) error {
	source, target := filepath.Join(from, journalName), filepath.Join(to, journalName)
	moved, err := diskcall.ReadFile(source, maxJournal)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	present, err := diskcall.ReadFile(target, maxJournal)
	if err == nil {
		moved = slices.Concat(present, []byte("\n"), moved) // its last line may have been cut short
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := diskcall.ReplaceFile(target, moved); err != nil {
		return err
	}
	return diskcall.Run(source, func() error { return os.Remove(source) })
}

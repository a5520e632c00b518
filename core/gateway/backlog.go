package gateway

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/command"
	"github.com/fieldbridge/fieldbridge/core/internal/spool"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

// backlogCheckInterval is how often a backlog that was left behind is looked at again, to see whether it is gone.
const backlogCheckInterval = 5 * time.Second

// spoolFolder returns the folder of an uplink's spool.
func spoolFolder(stateDir, uplink string) string { return filepath.Join(stateDir, "spool", uplink) }

// watchBacklogs sees to it that no spooled sample is left behind in silence. Earlier lists
// the state folders that reloads have replaced, oldest first. Call it before delivery starts.
//
// It moves the journal and spools of the last earlier folder to the present one, and waits at most
// diskcall.Timeout for that. Then, in the background, it warns of every backlog that no
// uplink will deliver, for as long as that backlog exists.
func watchBacklogs(
	ctx context.Context, config *core.Config, earlier []string, warn func(subject, text string), log zerolog.Logger,
) {
	w := &backlogWatch{folders: newStateFolders(config), spooling: map[string]bool{}, warn: warn}
	for _, u := range config.Uplinks {
		w.spooling[u.Name] = u.Spool.Enabled
	}
	if len(earlier) > 0 {
		from := earlier[len(earlier)-1]
		_ = diskcall.Run(from, func() error { // a spool that stays is reported
			w.moveState(from, log)
			return nil
		})
	}
	go w.run(ctx, earlier)
}

// A backlogWatch finds the spools that delivery does not serve.
type backlogWatch struct {
	folders  stateFolders
	spooling map[string]bool // whether each configured uplink has a spool
	warn     func(subject, text string)
}

// moveState takes the command journal over from another state folder, and each spooling
// uplink's backlog if that folder is on the same file system.
func (w *backlogWatch) moveState(from string, log zerolog.Logger) {
	if sameFolder(from, w.folders.present) || w.folders.takenByAnother(from) {
		return
	}
	if err := command.MoveJournal(from, w.folders.present); err != nil {
		log.Error().Err(err).Msg("cannot move the command journal to the new state folder, so an id could run again")
	}
	for name, spooling := range w.spooling {
		source, target := spoolFolder(from, name), spoolFolder(w.folders.present, name)
		contents, _ := spool.Inspect(source)
		if !spooling || contents.Samples == 0 {
			continue
		}
		_ = os.MkdirAll(filepath.Dir(target), 0o700) // the rename fails if this does
		_ = unix.Rmdir(target)                       // only an empty spool gives way
		if unix.Renameat2(unix.AT_FDCWD, source, unix.AT_FDCWD, target, unix.RENAME_NOREPLACE) == nil {
			log.Info().Str("uplink", name).Int64("samples", contents.Samples).Str("from", source).
				Msg("moved the backlog to the new state folder")
		}
	}
}

func (w *backlogWatch) run(ctx context.Context, earlier []string) {
	folders := append([]string{w.folders.present}, w.folders.findEarlier(earlier)...)
	raised := map[string]string{}
	for {
		found := map[string]string{}
		folders = slices.DeleteFunc(folders, func(folder string) bool {
			warnings := w.check(folder)
			maps.Copy(found, warnings)
			return len(warnings) == 0
		})
		for subject := range raised {
			w.warn(subject, found[subject])
		}
		for subject, text := range found {
			w.warn(subject, text)
		}
		raised = found
		w.folders.remember(folders)
		if len(folders) == 0 {
			return
		}
		select {
		case <-time.After(backlogCheckInterval):
		case <-ctx.Done():
			return
		}
	}
}

// check returns the warnings about one state folder, by subject.
func (w *backlogWatch) check(stateDir string) map[string]string {
	spools := spoolFolder(stateDir, "")
	warnings, err := diskcall.Do(spools, func() (map[string]string, error) {
		if stateDir != w.folders.present && w.folders.takenByAnother(stateDir) {
			return nil, nil
		}
		entries, err := os.ReadDir(spools)
		warnings := map[string]string{}
		for _, entry := range entries {
			w.checkSpool(stateDir, entry.Name(), warnings)
		}
		return warnings, err
	})
	if err != nil && !isAbsent(err) {
		return map[string]string{spools: fmt.Sprintf("cannot tell whether samples wait in %s: %v", spools, err)}
	}
	return warnings
}

func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) }

// checkSpool adds the warnings about one uplink's spool.
func (w *backlogWatch) checkSpool(stateDir, uplink string, warnings map[string]string) {
	folder := spoolFolder(stateDir, uplink)
	var reason string
	switch spooling, configured := w.spooling[uplink]; {
	case stateDir != w.folders.present && !sameFolder(folder, spoolFolder(w.folders.present, uplink)):
		reason = "state_dir has changed"
	case !configured:
		reason = "no uplink has this spool's name"
	case !spooling:
		reason = "the spool of uplink " + uplink + " is turned off"
	}
	contents, err := spool.Inspect(folder)
	switch {
	case reason == "" || isAbsent(err): // delivery reports on the spools that it serves
	case err != nil:
		warnings[folder] = fmt.Sprintf("cannot tell whether samples wait in %s: %v", folder, err)
	case contents.Samples > 0:
		warnings[folder] = fmt.Sprintf("%d samples in %s are kept but not delivered, because %s",
			contents.Samples, folder, reason)
	}
	if contents.ForeignFiles > 0 {
		warnings["foreign "+folder] = fmt.Sprintf(
			"%d spool files (%d bytes) in %s are kept but not delivered, because they have another version's format",
			contents.ForeignFiles, contents.ForeignBytes, folder)
	}
}

package mapping

import (
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
	"github.com/fieldbridge/fieldbridge/mapping/internal/dbcfile"
	"github.com/fieldbridge/fieldbridge/transports/canbus"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// LoadDBC returns the sound messages of the DBC file at path, as a device's dbc
// setting reads them, and a warning for all that it skipped or renamed. The error
// is a *core.FileError.
func LoadDBC(path string) (messages []cansignal.Message, warnings core.Problems, err error) {
	messages, _ = dbcFiles{}.loader(userfile.Read)(path, core.Origin{File: path}, &warnings)
	if err := warnings.Err(); err != nil {
		return nil, nil, err
	}
	return messages, warnings, nil
}

// dbcFiles are those that have been read, by their paths.
type dbcFiles map[string]dbcfile.File

// loader reads each file once, however many devices share it.
func (loaded dbcFiles) loader(readFile func(name string) ([]byte, error)) canbus.Loader {
	return func(path string, at core.Origin, problems *core.Problems) (messages, skipped []cansignal.Message) {
		if file, done := loaded[path]; done {
			return file.Messages, file.Skipped
		}
		data, err := readFile(path)
		switch {
		case err == nil:
			loaded[path] = dbcfile.Read(path, data, problems)
		case at.File == path:
			problems.Errorf(at, "cannot be read: %v", userfile.Cause(err))
		default:
			problems.Errorf(at, "the dbc file %q cannot be read: %v", path, userfile.Cause(err))
		}
		return loaded[path].Messages, loaded[path].Skipped
	}
}

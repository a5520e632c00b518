package gateway

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// A snapshot is the user's files as the supervisor read them. Children load from
// it, so a file that is edited later cannot change what a restarted child runs.
type snapshot struct {
	Path  string
	Files map[string][]byte
	took  time.Duration
}

func takeSnapshot(path string, load Loader) (*core.Config, *snapshot, error) {
	s, started := &snapshot{Path: path, Files: map[string][]byte{}}, time.Now()
	config, err := load(path, func(name string) ([]byte, error) {
		if data, read := s.Files[name]; read {
			return data, nil
		}
		data, err := userfile.Read(name)
		if err == nil {
			s.Files[name] = data
		}
		return data, err
	})
	s.took = time.Since(started)
	return config, s, err
}

func (s *snapshot) read(name string) ([]byte, error) {
	if data, ok := s.Files[name]; ok {
		return data, nil
	}
	return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
}

// digests say what a reload changes. Comments, order of keys and line numbers are in neither.
type digests struct {
	buses, rest [sha256.Size]byte
}

func digestsOf(config *core.Config, files *snapshot) digests {
	// Every file but the configuration itself describes a bus, as a DBC does.
	others := map[string][sha256.Size]byte{}
	for name, data := range files.Files {
		if name != files.Path {
			others[name] = sha256.Sum256(data)
		}
	}
	rest := *config
	rest.Transports = nil
	return digests{buses: digest(config.Transports, others), rest: digest(rest, brokerSecrets(config.Broker))}
}

// brokerSecrets returns the files that the embedded broker reads only when it starts.
// Uplinks and the console read theirs at each use, and need no reload.
func brokerSecrets(broker *core.Broker) (contents [][]byte) {
	if broker == nil {
		return nil
	}
	names := []string{broker.PasswordFile}
	if broker.TLS != nil {
		names = append(names, broker.TLS.Cert, broker.TLS.Key)
	}
	for _, name := range names {
		if name != "" {
			content, _ := userfile.Read(name) // loading has just checked it
			contents = append(contents, content)
		}
	}
	return contents
}

func digest(documents ...any) (sum [sha256.Size]byte) {
	hash := sha256.New()
	for _, document := range documents {
		if err := json.NewEncoder(hash).Encode(document); err != nil {
			fmt.Fprint(hash, time.Now()) // what cannot be compared counts as changed
		}
	}
	hash.Sum(sum[:0])
	return sum
}

package gateway

import (
	"bytes"
	"compress/flate"
	"crypto/sha256"
	"encoding/gob"
	"io/fs"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// A snapshot is the user's files as the supervisor read them. Children load from
// it, so a file that is edited later cannot change what a restarted child runs.
type snapshot struct {
	// revision counts the reloads that led to this snapshot.
	revision uint64
	// packed is a compressed fileSet, since the supervisor keeps it for as long as it runs.
	packed   []byte
	loadTime time.Duration
}

type fileSet struct {
	Path  string
	Files map[string][]byte
}

// takeSnapshot loads a configuration, and keeps every file that it gets from readFile.
func takeSnapshot(path string, load Loader, readFile func(string) ([]byte, error)) (*core.Config, *snapshot, error) {
	set, started := fileSet{Path: path, Files: map[string][]byte{}}, time.Now()
	config, err := load(set.Path, func(name string) ([]byte, error) {
		if data, read := set.Files[name]; read {
			return data, nil
		}
		data, err := readFile(name)
		if err == nil {
			set.Files[name] = data
		}
		return data, err
	})
	if err != nil {
		return nil, nil, err
	}
	loadTime := time.Since(started)
	var packed bytes.Buffer
	// These cannot fail: the data is plain, and goes into memory.
	compressor, _ := flate.NewWriter(&packed, flate.BestSpeed)
	_ = gob.NewEncoder(compressor).Encode(set)
	_ = compressor.Close()
	return config, &snapshot{packed: bytes.Clone(packed.Bytes()), loadTime: loadTime}, nil
}

// loadPacked loads the configuration in a snapshot again, without touching the disk.
func loadPacked(packed []byte, load Loader) (*core.Config, error) {
	var set fileSet
	if err := gob.NewDecoder(flate.NewReader(bytes.NewReader(packed))).Decode(&set); err != nil {
		return nil, err
	}
	defer func() { set = fileSet{} }() // the settings may keep their reader, and would keep the text with it
	return load(set.Path, func(name string) ([]byte, error) {
		if data, ok := set.Files[name]; ok {
			return data, nil
		}
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	})
}

// readInTime is userfile.Read for a running gateway, which must not wait long for a disk.
func readInTime(name string) ([]byte, error) {
	return diskcall.Do(name, func() ([]byte, error) { return userfile.Read(name) })
}

type digest [sha256.Size]byte

// brokerSecrets digests the files that the embedded broker reads only when it starts.
// Uplinks and the console read theirs at each use, and need no reload.
func brokerSecrets(broker *core.Broker) (sum digest) {
	if broker == nil {
		return sum
	}
	names := []string{broker.PasswordFile}
	if broker.TLS != nil {
		names = append(names, broker.TLS.Cert, broker.TLS.Key)
	}
	for _, name := range names {
		if name != "" {
			content, _ := readInTime(name) // Config.CheckFiles reports a file that cannot be read
			sum = sha256.Sum256(append(sum[:], content...))
		}
	}
	return sum
}

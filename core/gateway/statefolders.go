package gateway

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

const (
	ownerFile    = "owner.v1.json"
	maxOwnerFile = 1 << 20
	// maxNeighbours is how many entries of a folder are searched for an earlier state folder.
	maxNeighbours = 1000
)

// An owner is the content of ownerFile. It says which gateway last used a state folder.
type owner struct {
	Configuration string `json:"configuration"` // the absolute path of its file
	Name          string `json:"name"`
	// Earlier lists the gateway's earlier state folders that still hold a backlog.
	Earlier []string `json:"earlier,omitempty"`
}

// stateFolders finds the state folders that a gateway used before its present one.
type stateFolders struct {
	present string
	self    owner
}

func newStateFolders(config *core.Config) stateFolders {
	return stateFolders{
		present: absolute(config.StateDir),
		self:    owner{Configuration: absolute(config.At.File), Name: config.Name},
	}
}

func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}

func sameFolder(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// readOwner returns the zero owner for a folder that names none.
func readOwner(stateDir string) (found owner) {
	if content, err := diskcall.ReadFile(filepath.Join(stateDir, ownerFile), maxOwnerFile); err == nil {
		_ = json.Unmarshal(content, &found) // a damaged file names nobody
	}
	return found
}

// takenByAnother reports whether a gateway with another configuration file has used a folder last.
func (f stateFolders) takenByAnother(stateDir string) bool {
	user := readOwner(stateDir).Configuration
	return user != "" && user != f.self.Configuration
}

// findEarlier returns the folders that reloads have replaced, those that the present folder
// remembers, and this gateway's folders that lie beside the present one or its configuration
// file. The search is all that can find a state_dir that was changed while the gateway was stopped.
func (f stateFolders) findEarlier(replaced []string) (earlier []string) {
	candidates := slices.Concat(replaced, readOwner(f.present).Earlier)
	for _, parent := range []string{filepath.Dir(f.present), filepath.Dir(f.self.Configuration)} {
		found, _ := diskcall.Do(parent, func() ([]string, error) { return f.search(parent), nil })
		candidates = append(candidates, found...)
	}
	for _, folder := range candidates {
		if folder := absolute(folder); folder != f.present && !slices.Contains(earlier, folder) {
			earlier = append(earlier, folder)
		}
	}
	return earlier
}

// search returns this gateway's state folders in parent, and the earlier ones that those remember.
func (f stateFolders) search(parent string) (found []string) {
	folder, err := os.Open(parent)
	if err != nil {
		return nil
	}
	defer folder.Close()
	entries, _ := folder.ReadDir(maxNeighbours)
	defaultFolder := filepath.Join(filepath.Dir(f.self.Configuration), "state")
	for _, entry := range entries {
		path := filepath.Join(parent, entry.Name())
		if !entry.IsDir() || sameFolder(path, f.present) {
			continue
		}
		user := readOwner(path)
		ours := user.Configuration == f.self.Configuration && user.Name == f.self.Name
		if ours || user.Configuration == "" && path == defaultFolder { // older versions name no owner
			found = append(append(found, path), user.Earlier...)
		}
	}
	return found
}

// remember marks the present folder as this gateway's, and notes in it which other folders hold a backlog.
func (f stateFolders) remember(withBacklog []string) {
	f.self.Earlier = slices.DeleteFunc(slices.Clone(withBacklog), func(folder string) bool { return folder == f.present })
	path := filepath.Join(f.present, ownerFile)
	content, _ := json.Marshal(f.self)
	if saved, _ := diskcall.ReadFile(path, maxOwnerFile); !bytes.Equal(saved, content) {
		_ = diskcall.ReplaceFile(path, content) // delivery reports a disk that fails
	}
}

// Package parsecache lets a gateway parse its YAML file once, though each of its processes loads it.
//
// Parsing is most of the time that loading takes. The supervisor loads with an empty [Cache], which
// package settings fills, and sends that Cache to its children with the files. They load with it, and
// package settings then finds the file's tree there. The user's Loader stands between the two, and has
// no argument for a Cache, so the Cache that is in use is a variable of this package.
package parsecache

import (
	"crypto/sha256"
	"sync"

	"go.yaml.in/yaml/v3"
)

// A Cache holds packed trees, by the digest of the text that they were parsed from.
type Cache map[[sha256.Size]byte]string

var (
	// loading lets one Cache be in use at a time.
	loading sync.Mutex
	// mutex guards inUse and its contents.
	mutex sync.Mutex
	inUse Cache
)

// Use makes Parse read and fill the Cache while load runs.
func (c Cache) Use(load func()) {
	loading.Lock()
	defer loading.Unlock()
	setInUse(c)
	defer setInUse(nil)
	load()
}

func setInUse(c Cache) {
	mutex.Lock()
	defer mutex.Unlock()
	inUse = c
}

// Parse returns the tree of text from the Cache that is in use, or else from parse, which returns nil for a mistake.
// Each item of its lists must be read through [Unpacker.Item]. It may lack the comments on lines of their own.
func Parse(text []byte, parse func() *yaml.Node) *yaml.Node {
	mutex.Lock()
	if inUse == nil {
		mutex.Unlock()
		return parse()
	}
	defer mutex.Unlock()
	digest := sha256.Sum256(text)
	if inUse[digest] == "" {
		root := parse()
		if root == nil {
			return nil
		}
		inUse[digest] = string(pack(root, len(text)))
	}
	return new(Unpacker).unpack(inUse[digest]) // the supervisor too, so that it checks what its children will read
}

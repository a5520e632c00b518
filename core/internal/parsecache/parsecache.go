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
type Cache map[[sha256.Size]byte][]byte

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
// A tree from the Cache has no comments but those at the ends of lines.
func Parse(text []byte, parse func() *yaml.Node) *yaml.Node {
	digest := sha256.Sum256(text)
	mutex.Lock()
	packed := inUse[digest]
	mutex.Unlock()
	if packed != nil {
		return unpack(packed)
	}
	root := parse()
	mutex.Lock()
	defer mutex.Unlock()
	if root != nil && inUse != nil {
		inUse[digest] = pack(root)
	}
	return root
}

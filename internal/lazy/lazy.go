// Package lazy puts off work that would otherwise be done when a package is initialised. Every
// process of the gateway initialises every package, and keeps the result whether it needs it or not.
package lazy

import (
	"regexp"
	"sync"
)

// Regexp returns a function that compiles the pattern at its first call. A bad pattern panics there.
func Regexp(pattern string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(pattern) })
}

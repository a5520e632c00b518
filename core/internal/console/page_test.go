package console

import (
	"io/fs"
	"strings"
	"testing"
	"unicode/utf8"
)

// The linter reads only Go. The scripts are formatted with prettier --print-width 120.
func TestThePagesOwnFilesKeepTo120Columns(t *testing.T) {
	for _, pattern := range []string{"page/*.js", "page/*.css", "page/*.html"} {
		names, err := fs.Glob(pageFiles, pattern)
		if err != nil || len(names) == 0 {
			t.Fatalf("%s: %d files, %v", pattern, len(names), err)
		}
		for _, name := range names {
			content, _ := pageFiles.ReadFile(name) // it is embedded
			for i, line := range strings.Split(string(content), "\n") {
				if columns := utf8.RuneCountInString(line); columns > 120 {
					t.Errorf("%s:%d has %d columns", name, i+1, columns)
				}
			}
		}
	}
}

package demo

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/fieldbridge/fieldbridge/internal/api"
)

// FolderPrefix starts the name of a running demo's temporary folder.
const FolderPrefix = "fieldbridge-demo"

const tokenFile = "token"

// TokenFor returns the token of this user's demo whose console is at url, or ""
// if there is none. It lets the command line write to the demo with no setup.
func TokenFor(url string) (token string) {
	folders, _ := filepath.Glob(filepath.Join(os.TempDir(), FolderPrefix+"*"))
	var newest int64 // a demo that was killed has left its folder behind
	for _, folder := range folders {
		var info syscall.Stat_t
		if syscall.Lstat(folder, &info) != nil || int(info.Uid) != os.Geteuid() || info.Mtim.Nano() < newest {
			continue
		}
		listening, _ := os.ReadFile(filepath.Join(folder, "state", api.URLFile))
		if strings.TrimSpace(string(listening)) == strings.Replace(url, "//localhost:", "//127.0.0.1:", 1) {
			text, _ := os.ReadFile(filepath.Join(folder, tokenFile))
			token, newest = string(text), info.Mtim.Nano()
		}
	}
	return token
}

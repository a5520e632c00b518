package footprint

import (
	"fmt"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Program is the mappings of the running program's code and constants.
// ForgetStartUp drops the pages in clean, and then brings back those in kept.
type Program struct{ clean, kept []mapping }

// FindProgram returns the Program. The functions whose names start with one of keep are to stay in memory.
func FindProgram(keep ...string) Program {
	code, constant := reflect.ValueOf(FindProgram).Pointer(), uintptr(unsafe.Pointer(unsafe.StringData("constant")))
	smaps, _ := os.ReadFile("/proc/self/smaps") // without it, the process merely stays larger
	var p Program
	for _, m := range cleanMappings(string(smaps)) {
		if m.holds(code) && len(keep) > 0 {
			p.kept = m.pagesOf(keep)
		}
		if m.holds(code) || m.holds(constant) {
			p.clean = append(p.clean, m)
		}
	}
	return p
}

// ForgetStartUp lets go of the program's pages. Those that are needed again come back from the page
// cache, and the kernel may reuse the rest. The functions to keep are brought in at once, run or not.
func (p Program) ForgetStartUp() {
	for _, m := range p.clean {
		m.advise(unix.MADV_DONTNEED)
	}
	for _, page := range p.kept {
		page.advise(unix.MADV_POPULATE_READ) // needs Linux 5.14
	}
}

// PackageOf returns the import path of the package that defines the type that value points to.
func PackageOf(value any) string {
	t := reflect.TypeOf(value)
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t.PkgPath()
}

type mapping struct{ start, end uintptr }

func (m mapping) holds(address uintptr) bool { return m.start <= address && address < m.end }

func (m mapping) advise(advice uintptr) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.start, m.end-m.start, advice) // refused advice changes nothing
}

// pagesOf returns the pages of code that start or end in a function with one of the prefixes.
func (m mapping) pagesOf(prefixes []string) (pages []mapping) {
	size := uintptr(os.Getpagesize())
	for at := m.start; at < m.end; at += size {
		first, last := functionAt(at), functionAt(at+size-1)
		wanted := func(prefix string) bool { return strings.HasPrefix(first, prefix) || strings.HasPrefix(last, prefix) }
		if slices.ContainsFunc(prefixes, wanted) {
			pages = append(pages, mapping{at, at + size})
		}
	}
	return pages
}

// functionAt names the function that was compiled there, and not one inlined into it.
func functionAt(address uintptr) string {
	function := runtime.FuncForPC(address)
	if function == nil {
		return ""
	}
	return runtime.FuncForPC(function.Entry()).Name()
}

// cleanMappings returns the read-only mappings whose pages are all as their file has
// them. Relocations or a debugger's breakpoints would be lost with their pages.
func cleanMappings(smaps string) (clean []mapping) {
	var m mapping
	var access string
	for line := range strings.Lines(smaps) {
		switch words := strings.Fields(line); {
		case len(words) < 2:
		case !strings.HasSuffix(words[0], ":"):
			if _, err := fmt.Sscanf(line, "%x-%x %s", &m.start, &m.end, &access); err != nil {
				return nil
			}
		case words[0] == "Anonymous:" && words[1] == "0" && !strings.Contains(access, "w"):
			clean = append(clean, m)
		}
	}
	return clean
}

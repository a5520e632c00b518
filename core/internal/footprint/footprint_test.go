package footprint

import (
	"os"
	"reflect"
	"slices"
	"testing"
)

func TestOnlyCleanMappingsAreForgotten(t *testing.T) {
	const smaps = `00400000-00500000 r-xp 00000000 fe:00 7 /usr/bin/a program
Anonymous:             0 kB
00500000-00600000 r--p 00100000 fe:00 7 /usr/bin/a program
Anonymous:             4 kB
00600000-00700000 rw-p 00200000 fe:00 7 /usr/bin/a program
Anonymous:             0 kB
VmFlags:
`
	if got, want := cleanMappings(smaps), []mapping{{0x400000, 0x500000}}; !slices.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestKeptCodeIsFound(t *testing.T) {
	smaps, _ := os.ReadFile("/proc/self/smaps")
	code := reflect.ValueOf(FindProgram).Pointer()
	for _, m := range cleanMappings(string(smaps)) {
		if !m.holds(code) {
			continue
		}
		all, runtime := m.pagesOf([]string{""}), m.pagesOf([]string{"runtime."})
		if len(runtime) == 0 || len(runtime) >= len(all) || len(m.pagesOf([]string{"no such package"})) > 0 {
			t.Errorf("%d of %d pages are the runtime's", len(runtime), len(all))
		}
		FindProgram("runtime.").ForgetStartUp() // the test goes on only if its code comes back
		return
	}
	t.Skip("an emulator or a debugger has the program's code")
}

func TestHeadroomFollowsTheGarbage(t *testing.T) {
	const live = 12 << 20
	for garbage, want := range map[uint64]int{0: 5, 3 << 20: 15, 18 << 20: 80, 1 << 40: 100} {
		if got := headroom(garbage, live); got != want {
			t.Errorf("%d bytes a second give %d%%, want %d%%", garbage, got, want)
		}
	}
	for garbage, want := range map[uint64]int{0: 30, 100 << 10: 40, 1 << 20: 100} {
		if got := headroom(garbage, 1<<20); got != want {
			t.Errorf("%d bytes a second give a small heap %d%%, want %d%%", garbage, got, want)
		}
	}
}

package main

import (
	"bytes"
	_ "embed"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

//go:embed canmatrix_decode.py
var canmatrixScript string

// python is Debian's own, which is the one that finds python3-canmatrix.
const python = "/usr/bin/python3"

// measureDecode takes a million frames for each second of the run's length, and gives canmatrix a fiftieth of them.
func measureDecode(r *run) {
	if exec.Command(python, "-c", "import canmatrix").Run() != nil {
		testenv.Missing(r, "python3-canmatrix")
	}
	example := filepath.Join(gatewaytest.Root(), "examples", "replay", "compressor")
	r.compareDecoders("example recording", example+".dbc", r.repeat(example+".log"))
	r.compareDecoders("8 random bytes", r.uniformDBC(8), randomLines())
	r.compareDecoders("4 random scaled words", r.uniformDBC(16), randomLines())
	if r.options.Log != "" {
		r.compareDecoders(filepath.Base(r.options.Log), r.options.DBC, r.repeat(r.options.Log))
	}
}

func (r *run) compareDecoders(name, dbc string, line func(number int) []byte) {
	frames, folder := int(r.length.Microseconds()), r.TempDir()
	defer os.RemoveAll(folder)
	write := func(name string, frames int) string {
		var text []byte
		for i := range frames {
			text = append(text, line(i)...)
		}
		path := filepath.Join(folder, name)
		r.must(os.WriteFile(path, text, 0o600))
		return path
	}
	whole, part := write("whole.log", frames), write("part.log", frames/50)

	// Both write to /dev/null.
	execute := func(program string, args ...string) (log string, took time.Duration) {
		var errors bytes.Buffer
		command := exec.CommandContext(r.Context(), program, args...)
		command.Stderr = &errors
		began := time.Now()
		if err := command.Run(); err != nil {
			r.Fatalf("%s: %v: %s", program, err, &errors)
		}
		return errors.String(), time.Since(began)
	}
	_, took := execute(gatewaytest.Binary(r), "decode", "--dbc", dbc, whole)
	log, _ := execute(python, "-c", canmatrixScript, dbc, part)
	seconds, err := strconv.ParseFloat(strings.TrimSpace(log), 64)
	r.must(err)
	theirs, ours := float64(frames/50)/seconds, float64(frames)/took.Seconds()
	r.compare(name, "canmatrix", ours, theirs, " frames/s").atLeast(50)
}

// repeat returns the lines of a log, over and over.
func (r *run) repeat(path string) func(int) []byte {
	text, err := os.ReadFile(path)
	r.must(err)
	lines := slices.Collect(bytes.Lines(append(bytes.TrimSpace(text), '\n')))
	return func(number int) []byte { return lines[number%len(lines)] }
}

const uniformMessages = 64

// uniformDBC writes a DBC file whose messages are full of signals of one width. Those wider than a byte are scaled.
func (r *run) uniformDBC(bits int) string {
	text, scaling := "VERSION \"\"\nNS_ :\nBS_:\nBU_: Node\n", "1,0"
	if bits > 8 {
		scaling = "0.01,-40"
	}
	for id := 1; id <= uniformMessages; id++ {
		text += fmt.Sprintf("\nBO_ %d Message%[1]d: 8 Node\n", id)
		for start := 0; start < 64; start += bits {
			text += fmt.Sprintf(" SG_ Signal%d : %d|%d@1+ (%s) [0|0] \"\" Node\n", start/bits, start, bits, scaling)
		}
	}
	return gatewaytest.WriteFile(r, r.TempDir(), "even.dbc", text)
}

// randomLines returns frames for uniformDBC, in which no value foretells the next.
func randomLines() func(int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	return func(number int) []byte {
		micros := int64(number) * 111
		return fmt.Appendf(nil, "(%d.%06d) can0 %03X#%016X\n",
			1_700_000_000+micros/1e6, micros%1e6, 1+random.IntN(uniformMessages), random.Uint64())
	}
}

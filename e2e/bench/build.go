package main

import (
	"os"
	"path/filepath"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// releaseCommit is the release whose costs some targets are shares of.
const releaseCommit = "89ef30e"

// built returns the path of a program that all runs share, and calls build if the program is not there yet.
func (r *run) built(name string, build func(path string)) string {
	path := filepath.Join(r.options.programs, name)
	if _, err := os.Stat(path); err != nil {
		build(path)
	}
	return path
}

// release returns the release's binary. Unless the options name one, it is built from the git history.
func (r *run) release() string {
	if r.options.Release != "" {
		return r.options.Release
	}
	return r.built("release", func(path string) {
		source := r.TempDir()
		archive := filepath.Join(source, "release.tar")
		r.command("git", "archive", "--output", archive, releaseCommit)
		r.command("tar", "--extract", "--file", archive, "--directory", source)
		r.command("go", "build", "-C", source, "-ldflags=-s", "-o", path, "./cmd/fieldbridge")
	})
}

func (r *run) minimalProgram() string {
	return r.built("minimal", func(path string) {
		r.command("go", "build", "-ldflags=-s", "-o", path, "./e2e/bench/minimal")
	})
}

func (r *run) modbusServerProgram() string {
	return r.built("changing_registers", func(path string) {
		if _, err := os.Stat("/usr/include/modbus/modbus.h"); err != nil {
			testenv.Missing(r, "the package libmodbus-dev")
		}
		r.command(testenv.Program(r, "gcc"), "-O1", "-o", path, "e2e/bench/testdata/changing_registers.c", "-lmodbus")
	})
}

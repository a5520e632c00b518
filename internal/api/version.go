package api

import "runtime/debug"

// release is set by the linker when packages are built.
var release string

// Version returns the release, or else what Go knows of the build.
func Version() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

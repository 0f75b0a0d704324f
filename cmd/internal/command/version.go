package command

import "runtime/debug"

// stamped is set by the linker, for builds from sources that have no git history.
var stamped string

// version is what Go recorded: the module's version after go install, and the
// tag or a pseudo-version after a build in a clone.
func version() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

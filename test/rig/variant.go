package rig

// Later returns the agent for this machine, built as another version.
func Later(t T, version string) string {
	t.Helper()
	return buildAs(t, version, ".")
}

// Variant returns test/variant, built as a version whose end may name a fault.
func Variant(t T, version string) string {
	t.Helper()
	return buildAs(t, version, "test/variant")
}

func buildAs(t T, version, main string) string {
	t.Helper()
	source := Source(t)
	return Build(t, main+"/"+version+"/sm-agent", func(output string) []string {
		return []string{"env", "VERSION=" + version, source + "/scripts/build.sh", output, "host", source + "/" + main}
	})
}

// Install makes a copy of binary the agent's program, as flashing an image or
// upgrading a package does, and returns its path.
func (a *Agent) Install(binary string) string {
	a.t.Helper()
	path := a.Dir + "/bin/sm-agent"
	Must(a.t, "install", "-D", binary, path)
	a.Program = []string{path}
	return path
}

// Example returns one of the programs in examples/.
func Example(t T, name string) string {
	t.Helper()
	return buildAs(t, Version, "examples/"+name)
}

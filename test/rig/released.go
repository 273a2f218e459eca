package rig

const (
	// FirstCommit is the first release. Its binary is the fallback on every device that was shipped with it.
	FirstCommit = "e9e9566"
	// FirstVersion is what FirstRelease calls itself. It is older than Version.
	FirstVersion = "1.0.0"
)

// FirstSource returns a copy of the tree of FirstCommit.
func FirstSource(t T) string {
	t.Helper()
	const script = `if ! git -C "$1" cat-file -e "$2^{commit}"; then
	echo "This test needs the first release, commit $2, which is not in the history of $1."
	echo "Use a full clone, or run: git fetch --unshallow"
	exit 1
fi
mkdir -p "$3" && git -C "$1" archive "$2" | tar -x -C "$3"`
	source := Source(t)
	return Build(t, "first/source", func(output string) []string {
		return []string{"sh", "-c", script, "sh", source, FirstCommit, output}
	})
}

// FirstRelease returns the agent of FirstCommit, for this machine.
func FirstRelease(t T) string {
	t.Helper()
	source := FirstSource(t)
	return Build(t, "first/sm-agent", func(output string) []string {
		return []string{"env", "VERSION=" + FirstVersion, source + "/scripts/build.sh", output}
	})
}

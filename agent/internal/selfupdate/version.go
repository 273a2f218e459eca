package selfupdate

import (
	"cmp"
	"strings"
)

// compareVersions orders versions as Semantic Versioning does, and takes any
// other text by its runs of digits and of letters. A tilde counts as a hyphen.
func compareVersions(a, b string) int {
	coreA, preA := splitVersion(a)
	coreB, preB := splitVersion(b)
	if order := compareRuns(coreA, coreB); order != 0 {
		return order
	}
	if preA == "" || preB == "" {
		return cmp.Compare(len(preB), len(preA)) // a release follows its pre-releases
	}
	return compareRuns(preA, preB)
}

func splitVersion(v string) (core, pre string) {
	v, _, _ = strings.Cut(strings.TrimPrefix(v, "v"), "+")
	if i := strings.IndexAny(v, "-~"); i >= 0 {
		return v[:i], v[i+1:]
	}
	return v, ""
}

func compareRuns(a, b string) int {
	for a != "" && b != "" {
		var runA, runB string
		runA, a = cutRun(a)
		runB, b = cutRun(b)
		order := 0
		if isDigit(runA[0]) && isDigit(runB[0]) {
			runA, runB = strings.TrimLeft(runA, "0"), strings.TrimLeft(runB, "0")
			order = cmp.Compare(len(runA), len(runB))
		}
		if order = cmp.Or(order, strings.Compare(runA, runB)); order != 0 {
			return order
		}
	}
	return cmp.Compare(len(a), len(b))
}

// cutRun cuts off the leading digits, or what leads up to the first digit.
func cutRun(s string) (run, rest string) {
	end := 1
	for end < len(s) && isDigit(s[end]) == isDigit(s[0]) {
		end++
	}
	return s[:end], s[end:]
}

func isDigit(b byte) bool { return b >= '0' && b <= '9' }

func sameVersion(a, b string) bool { return strings.TrimPrefix(a, "v") == strings.TrimPrefix(b, "v") }

// Package damage makes each fuzz target a seeded property test too.
package damage

import (
	"math/rand/v2"
	"testing"
)

// Seed adds examples, and seeded damage to them, which a plain test run goes through.
func Seed(f *testing.F, examples ...string) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, example := range examples {
		f.Add(example)
		for range 100 {
			at, from := random.IntN(len(example)), random.IntN(len(example))
			f.Add(example[:at] + example[from:min(from+random.IntN(4), len(example))] + example[min(at+random.IntN(3), len(example)):])
		}
	}
}

package software

import "testing"

func TestListedVersionThatStandsForAWantedOne(t *testing.T) {
	for listed, want := range map[string]bool{
		"1.2": true, "1.2-r0": true, "1.2+b1": true, "v1.2": true, "2:1.2-3": true, "registry/app:1.2": true,
		"1.2.1": false, "1.20": false, "11.2": false, "0.1.2": false, "1.3": false, "": false,
	} {
		if stands(listed, "1.2") != want || !stands(listed, "latest") {
			t.Errorf("%q: want %v", listed, want)
		}
	}
}

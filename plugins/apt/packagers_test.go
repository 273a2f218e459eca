package apt

import (
	"os"
	"testing"
)

func TestNamesAndVersionsAreComparedAsDpkgDoes(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "edge_mapper", Version: "1.0"}, deb{Name: "edge_mapper", Version: "2.0-0", Depends: "lib_x"}, deb{Name: "lib_x", Version: "1"})
	r.apply(install("edge_mapper", "0:1.00"))
	r.apply(install("Edge_Mapper", "2.0"), r.fromFile(deb{Name: "MyApp", Version: "0:1.0"}, "app.deb"))
	r.expect("edge_mapper=2.0-0 lib_x=1 myapp=1.0")
	r.apply(remove("edge_mapper", "2.0"), remove("MyApp:all", "1.0-0"))
	r.expect("lib_x=1")
}

func TestFilesOfOtherPackagers(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, packer := range []string{"", "gzip", "xz", "zstd"} {
		change := install("by_ar"+packer, "1.0")
		change.File = r.dir + "/" + change.Name
		r.must(deb{Name: change.Name, Version: "1.0", Files: table{"opt/" + change.Name: ""}}.WriteWithAr(change.File, packer))
		if name, version, err := r.plugin.Inspect(t.Context(), r.call, change.File); name != change.Name || version != "1.0" {
			t.Errorf("%s holds %q %q: %v", change.File, name, version, err)
		}
		r.apply(change)
		r.must(os.Remove(r.root + "/opt/" + change.Name))
	}
}

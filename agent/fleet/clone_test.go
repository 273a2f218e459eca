package fleet

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func TestHardwareIDs(t *testing.T) {
	root := t.TempDir()
	files := map[string]string{
		"firmware/devicetree/base/serial-number": "10000000abcd\x00", "devices/soc0/serial_number": "00000000\n",
		"block/mmcblk0/device/cid": "cid\n", "class/net/bridge/address": "00:11:22:33:44:00\n", "class/net/bridge/addr_assign_type": "0\n",
	}
	for name, link := range map[string][2]string{
		"eth0": {"b8:27:eb:00:00:01", "0"}, "random": {"b8:27:eb:00:00:02", "1"}, "made-up": {"ba:27:eb:00:00:03", "0"},
	} {
		dir := "class/net/" + name
		files[dir+"/device"], files[dir+"/address"], files[dir+"/addr_assign_type"] = "", link[0]+"\n", link[1]+"\n"
	}
	for name, content := range files {
		path := filepath.Join(root, "sys", name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		} else if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, want := hardwareIDs(root, ""), []string{digest("10000000abcd"), digest("cid"), digest("b8:27:eb:00:00:01")}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestOnlyWhollyOtherHardwareIsAClone(t *testing.T) {
	var i identity
	for n, boot := range []struct {
		owner    string
		hardware []string
		moved    bool
	}{
		{"token", nil, false},
		{"token", []string{"board", "card"}, false},
		{"token", nil, false},
		{"token", []string{"new board", "card"}, false},
		{"token", []string{"new board", "new card"}, false},
		{"token", []string{"other"}, true},
		{"token", []string{"other"}, true},
		{"new token", []string{"other"}, false},
	} {
		if i.compare(boot.owner, boot.hardware); i.moved != boot.moved {
			t.Errorf("boot %d: moved is %v", n, i.moved)
		}
	}
}

func TestOtherRunsNeedTwoSightingsAndAreForgotten(t *testing.T) {
	r := otherRuns{started: time.Now()}
	later := r.started.Add(time.Minute)
	got := []bool{r.note("61", later), r.note("61", later), r.note("x", later), r.note("5", later), r.note("5", later), r.note("", later)}
	for range 50 {
		r.note("", later)
	}
	if got = append(got, r.note("", later)); !slices.Equal(got, []bool{false, false, false, false, true, true, false}) {
		t.Errorf("got %v", got)
	}
}

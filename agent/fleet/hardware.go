package fleet

import (
	"io"
	"os"
	"path/filepath"
	"strings"

	"sm-agent/internal/logx"
)

// hardwareIDs returns digests of the numbers that are built into the board and its storage, or of the
// given file. The machine id is not one: a read-only root gets a new one at each boot, and a clone may keep it.
func hardwareIDs(root, file string) (ids []string) {
	add := func(id string) {
		if strings.Trim(id, "0fF:-") != "" { // which stands for none
			ids = append(ids, digest(id))
		}
	}
	if file != "" {
		if add(readID(file)); ids == nil {
			logx.Warnf("%s: fleet-hardware-file: %s cannot be read, or holds no id", name, file)
		}
		return ids
	}
	glob := func(pattern string) []string {
		paths, _ := filepath.Glob(filepath.Join(root, "sys", pattern)) // the patterns are valid
		return paths
	}
	for _, pattern := range [...]string{
		"firmware/devicetree/base/serial-number", "devices/soc0/serial_number", "class/dmi/id/product_uuid", "block/mmcblk*/device/cid",
	} {
		for _, path := range glob(pattern) {
			add(readID(path))
		}
	}
	for _, device := range glob("class/net/*/device") {
		dir := filepath.Dir(device)
		// A boot loader may make up an address that the kernel takes for permanent. It is then marked as locally administered.
		if address := readID(dir + "/address"); readID(dir+"/addr_assign_type") == "0" && len(address) > 1 && strings.Contains("048c", address[1:2]) {
			add(address)
		}
	}
	return ids
}

// readID returns "" for a file that cannot be read, since each board lacks most of them.
func readID(path string) string {
	f, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer f.Close()
	id, _ := io.ReadAll(io.LimitReader(f, 4096))
	return strings.Trim(string(id), "\x00 \t\r\n")
}

package blackbox

import (
	"crypto/md5"
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// licenceFiles returns the licences of all that is linked, by their paths in the source archive.
func licenceFiles(t *testing.T) map[string][]byte {
	source := rig.Source(t)
	files := map[string][]byte{"LICENSE": []byte(rig.ReadFile(t, source+"/LICENSE"))}
	info, err := buildinfo.ReadFile(rig.Binary(t))
	rig.Check(t, err)
	for _, module := range info.Deps {
		dir := strings.TrimSpace(rig.Must(t, "go", "-C", source, "list", "-mod=readonly", "-m", "-f", "{{.Dir}}", module.Path))
		files["vendor/"+module.Path+"/LICENSE"] = []byte(rig.ReadFile(t, dir+"/LICENSE"))
		if text := rig.ReadFile(t, dir+"/edl-v10"); text != "" { // paho's second licence
			files["vendor/"+module.Path+"/edl-v10"] = []byte(text)
		}
	}
	return files
}

func TestImageRecipesHaveTheRealLicences(t *testing.T) {
	t.Parallel()
	found := func(file, pattern string) string {
		matches := regexp.MustCompile(pattern).FindAllString(rig.ReadFile(t, rig.Source(t)+"/packaging/"+file), -1)
		return strings.Join(matches, "\n")
	}
	files := licenceFiles(t)
	var yocto, hashes, names []string
	for _, name := range slices.Sorted(maps.Keys(files)) {
		yocto = append(yocto, fmt.Sprintf("file://%s;md5=%x", name, md5.Sum(files[name])))
		hashes = append(hashes, fmt.Sprintf("sha256  %x  %s", sha256.Sum256(files[name]), name))
		names = append(names, "\t"+name)
	}
	want(t, "LIC_FILES_CHKSUM", found("yocto/recipes-support/sm-agent/sm-agent.inc", `file://\S+`), strings.Join(yocto, "\n"))
	want(t, "sm-agent.hash", found("buildroot/package/sm-agent/sm-agent.hash", `(?m)^[^#\n].*`), strings.Join(hashes, "\n"))
	want(t, "LICENSE_FILES", found("buildroot/package/sm-agent/sm-agent.mk", `(?m)^\t(LICENSE|vendor/\S+)`), strings.Join(names, "\n"))
}

func TestImageRecipesNameFilesThatExist(t *testing.T) {
	t.Parallel()
	var recipes string
	for _, file := range []string{
		"yocto/recipes-support/sm-agent/sm-agent.inc", "yocto/recipes-support/sm-agent/sm-agent.bb", "buildroot/package/sm-agent/sm-agent.mk",
	} {
		recipes += rig.ReadFile(t, rig.Source(t)+"/packaging/"+file)
	}
	paths := regexp.MustCompile(`/(packaging|scripts)/[\w./-]+\.\w+`).FindAllString(recipes, -1)
	wantText(t, "the paths", strings.Join(paths, " "), "/scripts/build.sh", "/packaging/sysv/sm-agent.sh")
	for _, path := range paths {
		want(t, path+" exists", rig.ReadFile(t, rig.Source(t)+path) != "", true)
	}
}

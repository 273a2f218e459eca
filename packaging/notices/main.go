// Command notices writes the licence notices and the SBOM of a built agent. It
// reads what is linked from the binary itself, so neither can fall out of date.
//
//	go run ./packaging/notices BINARY VERSION NOTICES SBOM
package main

import (
	"debug/buildinfo"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// licences has the SPDX expression of each module that may be linked. A new one
// stops the release until someone has read its licence.
var licences = map[string]string{
	"std":                                 "BSD-3-Clause",
	"github.com/coreos/go-systemd/v22":    "Apache-2.0",
	"github.com/eclipse/paho.mqtt.golang": "EPL-2.0 OR BSD-3-Clause",
	"github.com/gorilla/websocket":        "BSD-2-Clause",
	"github.com/valyala/fastjson":         "MIT",
	"golang.org/x/crypto":                 "BSD-3-Clause",
	"golang.org/x/net":                    "BSD-3-Clause",
	"golang.org/x/sync":                   "BSD-3-Clause",
	"golang.org/x/sys":                    "BSD-3-Clause",
}

// bom is a CycloneDX document. It has no serial number or time, so that two builds agree.
type bom struct {
	Format      string `json:"bomFormat"`
	SpecVersion string `json:"specVersion"`
	Version     int    `json:"version"`
	Metadata    struct {
		Component component `json:"component"`
	} `json:"metadata"`
	Components []component `json:"components"`
}

type component struct {
	Type     string    `json:"type"`
	Name     string    `json:"name"`
	Version  string    `json:"version"`
	PURL     string    `json:"purl,omitempty"`
	Licenses []licence `json:"licenses"`
}

type licence struct {
	Expression string `json:"expression"`
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 5 {
		log.Fatal("usage: notices BINARY VERSION NOTICES SBOM")
	}
	if err := write(os.Args[1], os.Args[2], os.Args[3], os.Args[4]); err != nil {
		log.Fatal("notices: ", err)
	}
}

func write(binary, version, noticesFile, sbomFile string) error {
	info, err := buildinfo.ReadFile(binary)
	if err != nil {
		return err
	}
	linked := [][2]string{{"std", info.GoVersion}}
	for _, dep := range info.Deps {
		linked = append(linked, [2]string{dep.Path, dep.Version})
	}
	doc := bom{Format: "CycloneDX", SpecVersion: "1.5", Version: 1}
	doc.Metadata.Component = component{Type: "application", Name: "sm-agent", Version: version, Licenses: []licence{{"Apache-2.0"}}}
	notices := "sm-agent is under the Apache License 2.0. Its binary contains the following, under their own terms.\n"
	for _, module := range linked {
		path, version := module[0], module[1]
		texts, err := licenceTexts(path)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		notices += fmt.Sprintf("\n==== %s %s (%s)\n%s", path, version, licences[path], texts)
		purl := "pkg:golang/" + path + "@" + version
		doc.Components = append(doc.Components, component{"library", path, version, purl, []licence{{licences[path]}}})
	}
	sbom, err := json.MarshalIndent(doc, "", "  ")
	if err == nil {
		err = os.WriteFile(sbomFile, append(sbom, '\n'), 0o644)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(noticesFile, []byte(notices), 0o644)
}

func licenceTexts(module string) (texts string, err error) {
	dir := filepath.Join("vendor", module)
	if _, unvendored := os.Stat(dir); unvendored != nil {
		ask := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", module)
		if module == "std" {
			ask = exec.Command("go", "env", "GOROOT")
		}
		out, err := ask.Output()
		if dir = strings.TrimSpace(string(out)); err != nil {
			return "", err
		}
	}
	for _, name := range []string{"LICENSE", "NOTICE", "NOTICE.md", "PATENTS"} {
		if text, err := os.ReadFile(filepath.Join(dir, name)); err == nil {
			texts += "\n" + string(text)
		}
	}
	if texts == "" || licences[module] == "" {
		return "", fmt.Errorf("its licence is not in %s, or not in the table of packaging/notices", dir)
	}
	return texts, nil
}

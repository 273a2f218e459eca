package opkg

import (
	"archive/tar"
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

const (
	arMagic    = "!<arch>\n"
	maxControl = 1 << 20
)

// Inspect reads an .ipk.
func (p *plugin) Inspect(ctx context.Context, call plugins.Call, file string) (name, version string, err error) {
	pkg, err := p.readFile(ctx, call, file)
	if err != nil {
		return "", "", err
	}
	return pkg.Name, pkg.Version, nil
}

// readFile leaves a file that readIPK cannot read to opkg, since Yocto's may know other compressions.
func (p *plugin) readFile(ctx context.Context, call plugins.Call, file string) (*control.Package, error) {
	pkg, err := readIPK(file)
	if err != nil {
		if shown, _ := p.stanzas(ctx, call, "info", file); len(shown) == 1 { // otherwise err is the cause
			return shown[0], nil
		}
	}
	return pkg, err
}

// readIPK returns the control stanza of a package file, which OpenWrt's opkg
// cannot show. Yocto's files are ar archives, and OpenWrt's are gzipped tar.
func readIPK(path string) (*control.Package, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	outer := bufio.NewReader(file)
	var member io.Reader
	if magic, _ := outer.Peek(len(arMagic)); string(magic) == arMagic {
		_, _ = outer.Discard(len(arMagic)) // they are buffered
		member, err = findInAr(outer, "control.tar.gz")
	} else {
		member, err = findInTarGz(outer, "control.tar.gz")
	}
	if err != nil {
		return nil, err
	}
	if member, err = findInTarGz(member, "control"); err != nil {
		return nil, err
	}
	stanza, err := io.ReadAll(io.LimitReader(member, maxControl))
	if err != nil {
		return nil, err
	}
	// In a file, the Package field need not come first.
	var parser control.Parser
	lines := strings.Split(string(stanza), "\n")
	for _, first := range []bool{true, false} {
		for _, line := range lines {
			if line != "" && strings.HasPrefix(line, "Package:") == first {
				_ = parser.Line([]byte(line)) // it does not fail
			}
		}
	}
	if len(parser.Packages) != 1 {
		return nil, errors.New("its control file does not name one package")
	}
	return parser.Packages[0], nil
}

func findInTarGz(r io.Reader, name string) (io.Reader, error) {
	unzipped, err := gzip.NewReader(r)
	if err != nil {
		return nil, err
	}
	members := tar.NewReader(unzipped)
	for {
		switch entry, err := members.Next(); {
		case errors.Is(err, io.ErrUnexpectedEOF):
			return nil, fmt.Errorf("it is cut short before %s", name)
		case err != nil:
			return nil, fmt.Errorf("it has no %s", name)
		case strings.TrimPrefix(entry.Name, "./") == name:
			return members, nil
		}
	}
}

// findInAr returns the content of the named member. r is past the magic.
func findInAr(r io.Reader, name string) (io.Reader, error) {
	header := make([]byte, 60)
	for {
		_, err := io.ReadFull(r, header)
		size, sizeErr := strconv.ParseInt(strings.Trim(string(header[48:58]), " \x00"), 10, 64)
		if err != nil || sizeErr != nil || size < 0 {
			return nil, fmt.Errorf("it has no %s", name)
		}
		if strings.TrimPrefix(strings.TrimRight(string(header[:16]), " /\x00"), "./") == name {
			return io.LimitReader(r, size), nil
		}
		if _, err := io.CopyN(io.Discard, r, size+size%2); err != nil {
			return nil, fmt.Errorf("it is cut short before %s", name)
		}
	}
}

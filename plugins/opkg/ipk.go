package opkg

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"sm-agent/plugins/internal/control"
)

const (
	arMagic    = "!<arch>\n"
	maxControl = 1 << 20
)

// layout says where an archive's headers keep a member's name and size. That is
// all that is needed of ar and tar, and far smaller than archive/tar.
type layout struct {
	header, nameEnd, sizeStart, sizeEnd, sizeBase int
	align                                         int64
}

var (
	arLayout  = layout{header: 60, nameEnd: 16, sizeStart: 48, sizeEnd: 58, sizeBase: 10, align: 2}
	tarLayout = layout{header: 512, nameEnd: 100, sizeStart: 124, sizeEnd: 136, sizeBase: 8, align: 512}
)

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
		member, err = arLayout.find(outer, "control.tar.gz")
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
	return tarLayout.find(unzipped, name)
}

// find returns the content of the named member.
func (l layout) find(r io.Reader, name string) (io.Reader, error) {
	header := make([]byte, l.header)
	for {
		_, err := io.ReadFull(r, header)
		size, sizeErr := strconv.ParseInt(strings.Trim(string(header[l.sizeStart:l.sizeEnd]), " \x00"), l.sizeBase, 64)
		if err != nil || sizeErr != nil || size < 0 {
			return nil, fmt.Errorf("it has no %s", name)
		}
		if strings.TrimPrefix(strings.TrimRight(string(header[:l.nameEnd]), " /\x00"), "./") == name {
			return io.LimitReader(r, size), nil
		}
		if _, err := io.CopyN(io.Discard, r, (size+l.align-1)/l.align*l.align); err != nil {
			return nil, fmt.Errorf("it is cut short before %s", name)
		}
	}
}

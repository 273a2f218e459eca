package selfupdate

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"sm-agent/internal/proc"
	"sm-agent/internal/text"
)

const versionTimeout = time.Minute

// checkCPU refuses a binary that this processor cannot run. Running it proves
// nothing: a binary for a later ARM may get as far as printing its version.
func checkCPU(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	var header [20]byte
	if _, err := io.ReadFull(f, header[:]); err != nil || string(header[:4]) != "\x7fELF" {
		return errors.New("the file is not a Linux program: give the bare binary, not a package or an archive")
	}
	if arch := elfArch(binary.LittleEndian.Uint16(header[18:])); arch != runtime.GOARCH && (arch != "" || isKnownArch(runtime.GOARCH)) {
		return fmt.Errorf("the binary is for another CPU: it is for %s, and this agent is for %s", orUnknown(arch), runtime.GOARCH)
	}
	if runtime.GOARCH != "arm" {
		return nil
	}
	needed, err := buildLevel(f, "GOARM")
	if have := cpuLevel(); err == nil && needed > have {
		err = fmt.Errorf("the binary is for another CPU: it needs ARMv%d, and this one is ARMv%d", needed, have)
	}
	return err
}

func elfArch(machine uint16) string {
	return map[uint16]string{3: "386", 40: "arm", 62: "amd64", 183: "arm64", 243: "riscv64"}[machine]
}

func isKnownArch(arch string) bool {
	return strings.Contains(" 386 arm amd64 arm64 riscv64 ", " "+arch+" ")
}

func orUnknown(arch string) string {
	if arch == "" {
		return "an unknown one"
	}
	return arch
}

// buildLevel returns the digit that Go's build information gives for key, or 0.
// The package debug/buildinfo would add readers for five file formats.
func buildLevel(r io.Reader, key string) (int, error) {
	mark := []byte("\nbuild\t" + key + "=")
	buf := make([]byte, 32<<10)
	for kept := 0; ; {
		n, err := io.ReadFull(r, buf[kept:])
		window := buf[:kept+n]
		if _, after, _ := bytes.Cut(window, mark); len(after) > 0 && isDigit(after[0]) {
			return int(after[0] - '0'), nil
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return 0, nil
		} else if err != nil {
			return 0, err
		}
		kept = copy(buf, window[len(window)-len(mark):])
	}
}

// cpuLevel reads the N of a machine name such as armv6l. A 64-bit kernel runs them all.
func cpuLevel() int {
	var name syscall.Utsname
	if m := &name.Machine; syscall.Uname(&name) == nil && m[3] == 'v' && isDigit(byte(m[4])) {
		return int(m[4] - '0')
	}
	return 8
}

// queryVersion runs a binary's version command.
func queryVersion(ctx context.Context, path string, log io.Writer) (string, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, versionTimeout, errors.New("it did not answer"))
	defer cancel()
	first := ""
	err := proc.Run(ctx, proc.Command{Path: path, Args: []string{"version"}, ReadOnly: true, Log: log, Line: func(line []byte) error {
		if first == "" {
			first = string(line)
		}
		return nil
	}})
	if err != nil {
		return "", fmt.Errorf("the binary does not run: %w", err)
	}
	words := strings.Fields(first)
	if len(words) != 2 || words[0] != "sm-agent" || len(first) > 256 {
		return "", fmt.Errorf("the binary is not sm-agent: asked for its version, it said %s", text.Quote(first))
	}
	return words[1], nil
}

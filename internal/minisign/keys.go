package minisign

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"sm-agent/internal/durable"
	"sm-agent/internal/text"
)

const maxKeysBytes = 64 << 10

// KeyID is the number by which a signature names its key.
type KeyID uint64

// String writes the id as minisign does.
func (id KeyID) String() string { return fmt.Sprintf("%016X", uint64(id)) }

// Key is a public key.
type Key struct {
	ID     KeyID
	public [ed25519.PublicKeySize]byte
}

// Keys are the keys that are trusted. Any one of them may sign.
type Keys []Key

// LoadKeys reads a file of keys; see ParseKeys. Call it for each use, so that a
// key can be added or withdrawn with no restart.
func LoadKeys(path string) (Keys, error) {
	data, err := readFile(path, maxKeysBytes)
	if err != nil {
		return nil, err
	}
	keys, err := ParseKeys(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return keys, nil
}

// ParseKeys reads .pub files joined end to end, bare keys, and comments that
// start with #. Any other line is an error, so that a damaged key is noticed
// before the day it is needed. The error does not quote it: it may be a secret key.
func ParseKeys(data []byte) (Keys, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	var keys Keys
	number := 0
	for line := range strings.Lines(string(data)) {
		number++
		// Where files were joined, a line may start with a mark, or run into the next comment.
		line, _, _ = strings.Cut(strings.ReplaceAll(line, text.BOM, ""), untrustedPrefix)
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		raw, err := base64.StdEncoding.DecodeString(line)
		switch {
		case err == nil && len(raw) == secretKeyBytes:
			return nil, fmt.Errorf("line %d is a secret key, which must not be on a device: use the .pub file", number)
		case err != nil || len(raw) != headBytes+ed25519.PublicKeySize || string(raw[:2]) != plainAlgorithm:
			return nil, fmt.Errorf("line %d is not a minisign public key", number)
		}
		if key := (Key{idOf(raw), [ed25519.PublicKeySize]byte(raw[headBytes:])}); !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("there is no key in it")
	}
	return keys, nil
}

func idOf(raw []byte) KeyID { return KeyID(binary.LittleEndian.Uint64(raw[2:headBytes])) }

func readFile(path string, limit int64) ([]byte, error) {
	f, _, err := durable.OpenRegular(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %s", path, text.Size(limit))
	}
	return data, err
}

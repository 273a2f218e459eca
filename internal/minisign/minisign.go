// Package minisign verifies the signatures that the minisign command makes.
// What is signed is the BLAKE2b digest of a file, so the file can be streamed.
package minisign

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"strings"

	"golang.org/x/crypto/blake2b"

	"sm-agent/internal/text"
)

// MaxSignatureBytes is room for the longest comments that minisign writes, in UTF-16.
const MaxSignatureBytes = 20 << 10

const (
	untrustedPrefix = "untrusted comment:"
	trustedPrefix   = "trusted comment: "

	// A key or a signature starts with two letters for its algorithm, and a key id.
	headBytes       = 2 + 8
	plainAlgorithm  = "Ed"
	hashedAlgorithm = "ED"
	secretKeyBytes  = 158
)

// ErrForm says that text is not a signature, or not all of one.
var ErrForm = errors.New("it is not a minisign signature")

// Signature is the content of a .minisig file.
type Signature struct {
	KeyID KeyID
	// Comment is the trusted comment. It can be trusted once Keys.Check has passed.
	Comment string

	ofFile, ofComment []byte
}

// LoadSignature reads a .minisig file.
func LoadSignature(path string) (*Signature, error) {
	data, err := readFile(path, MaxSignatureBytes)
	if err != nil {
		return nil, err
	}
	return ParseSignature(data)
}

// ParseSignature reads the text of a .minisig file. The untrusted comment may be left out.
func ParseSignature(data []byte) (*Signature, error) {
	if len(data) > MaxSignatureBytes {
		return nil, ErrForm
	}
	// A comment holds a file's name, which need not be UTF-8, and is signed as it is.
	if decoded, err := text.Decode(data); err == nil {
		data = decoded
	}
	var lines []string
	for line := range strings.Lines(string(data)) {
		line = strings.TrimRight(strings.TrimLeft(line, " \t"), "\r\n")
		if line != "" && !strings.HasPrefix(line, untrustedPrefix) {
			lines = append(lines, line)
		}
	}
	if len(lines) != 3 {
		return nil, ErrForm
	}
	raw, rawErr := base64.StdEncoding.DecodeString(strings.TrimSpace(lines[0]))
	comment, found := strings.CutPrefix(lines[1], trustedPrefix)
	ofComment, commentErr := base64.StdEncoding.DecodeString(strings.TrimSpace(lines[2]))
	switch {
	case rawErr != nil, commentErr != nil, !found, len(raw) != headBytes+ed25519.SignatureSize, len(ofComment) != ed25519.SignatureSize:
		return nil, ErrForm
	case string(raw[:2]) == plainAlgorithm:
		return nil, errors.New("it is in minisign's legacy form, which cannot be checked while streaming: sign without -l, or with -H in an old minisign")
	case string(raw[:2]) != hashedAlgorithm:
		return nil, ErrForm
	}
	return &Signature{KeyID: idOf(raw), Comment: comment, ofFile: raw[headBytes:], ofComment: ofComment}, nil
}

// Bytes returns text that ParseSignature reads back.
func (s *Signature) Bytes() []byte {
	raw := binary.LittleEndian.AppendUint64([]byte(hashedAlgorithm), uint64(s.KeyID))
	encode := base64.StdEncoding.EncodeToString
	return []byte(encode(append(raw, s.ofFile...)) + "\n" + trustedPrefix + s.Comment + "\n" + encode(s.ofComment) + "\n")
}

// NewHash returns the hash to write a file to. Its sum is for Verify.
func NewHash() hash.Hash {
	h, _ := blake2b.New512(nil) // only a key can be wrong
	return h
}

// Check reports whether one of the keys made s. It needs no file, so a signature
// that can never pass is found before a download.
func (keys Keys) Check(s *Signature) error {
	_, err := keys.signer(s)
	return err
}

// Verify is Check, and also reports whether s is for the file with that sum.
func (keys Keys) Verify(s *Signature, sum []byte) error {
	key, err := keys.signer(s)
	if err == nil && !ed25519.Verify(key, sum, s.ofFile) {
		return fmt.Errorf("the file is not the one that key %v signed", s.KeyID)
	}
	return err
}

func (keys Keys) signer(s *Signature) (ed25519.PublicKey, error) {
	err := fmt.Errorf("it was made by key %v, which is not trusted", s.KeyID)
	for _, key := range keys {
		if key.ID != s.KeyID {
			continue
		}
		if ed25519.Verify(key.public[:], []byte(string(s.ofFile)+s.Comment), s.ofComment) {
			return key.public[:], nil
		}
		err = fmt.Errorf("it, or its trusted comment, is not as key %v made it", s.KeyID)
	}
	return nil, err
}

package download

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"net/url"

	"sm-agent/agent/internal/web"
	"sm-agent/internal/minisign"
)

const signatureSuffix = ".minisig"

// checks holds what a file must pass. A hash is nil if that check is not asked for.
type checks struct {
	sha256, signed hash.Hash
	signature      *minisign.Signature
}

// planChecks returns the hashes that the file must go through.
func (f *fetch) planChecks(mustBeSigned bool) (hashes []hash.Hash) {
	if f.file.SHA256 != "" {
		f.sha256 = sha256.New()
		hashes = append(hashes, f.sha256)
	}
	if mustBeSigned || f.file.Signature != "" || f.current().RequireSignature {
		f.signed = minisign.NewHash()
		hashes = append(hashes, f.signed)
	}
	return hashes
}

// checked reports whether a wrong file would be detected.
func (c *checks) checked() bool { return c.sha256 != nil || c.signed != nil }

// keys reads the file each time, so a key withdrawn during a download is not trusted at its end.
func (f *fetch) keys() (minisign.Keys, error) {
	if f.trustKeys == "" {
		return nil, errors.New("the signature cannot be checked, since trust-keys is not set")
	}
	keys, err := minisign.LoadKeys(f.trustKeys)
	if err != nil {
		return nil, fmt.Errorf("the signature cannot be checked: trust-keys: %w", err)
	}
	return keys, nil
}

// verify checks the size, digest and signature of the bytes on disk.
func (f *fetch) verify() error {
	if err := f.checkSize(f.have); err != nil {
		return err
	}
	if f.sha256 != nil {
		if sum := hex.EncodeToString(f.sha256.Sum(nil)); sum != f.file.SHA256 {
			return fmt.Errorf("the file's sha256 is %s, not %s", sum, f.file.SHA256)
		}
	}
	if f.signed == nil {
		return nil
	}
	keys, err := f.keys()
	if err != nil {
		return deviceError(err)
	}
	return signatureError(keys.Verify(f.signature, f.signed.Sum(nil)))
}

func (f *fetch) checkSize(size int64) error {
	if f.file.Size > 0 && size != f.file.Size {
		return fmt.Errorf("the file's size is %d bytes, not %d", size, f.file.Size)
	}
	return nil
}

func signatureError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("signature: %w", err)
}

// getSignature runs before the download, so that no bytes are spent on a file that cannot pass.
func (f *fetch) getSignature(ctx context.Context) error {
	keys, err := f.keys()
	if err != nil {
		return err
	}
	accept := func(s *minisign.Signature, err error) error {
		if f.signature = s; err != nil {
			return err
		}
		return keys.Check(s)
	}
	u, err := f.signatureURL()
	switch {
	case err != nil:
	case u == nil:
		err = accept(minisign.ParseSignature([]byte(f.file.Signature)))
	case u.Scheme == "file":
		err = accept(minisign.LoadSignature(u.Path))
	default:
		err = f.retry(ctx, u, func(ctx context.Context, mirror *url.URL) error { return accept(f.fetchSignature(ctx, mirror)) })
	}
	return signatureError(err)
}

// signatureURL returns nil if the module holds the signature itself.
func (f *fetch) signatureURL() (*url.URL, error) {
	if location := f.file.SignatureURL(); location != "" {
		return parseURL(location)
	} else if f.file.Signature != "" {
		return nil, nil
	}
	u := *f.url
	u.Path, u.RawPath = u.Path+signatureSuffix, web.RawPath(&u)+signatureSuffix
	return &u, nil
}

func (f *fetch) fetchSignature(ctx context.Context, u *url.URL) (*minisign.Signature, error) {
	response, err := f.send(ctx, web.Request{URL: u, Verified: true})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 == 4 && f.file.Signature == "" {
		return nil, fmt.Errorf("%w; if it is not at the file's URL plus .minisig, end that URL in #signature=ITS-URL", f.statusError(response))
	} else if response.StatusCode != http.StatusOK {
		return nil, f.statusError(response)
	}
	content, _, err := decode(response, signatureSuffix)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(content, minisign.MaxSignatureBytes+1))
	if err != nil {
		return nil, temporary(u, err)
	}
	signature, err := minisign.ParseSignature(data)
	if errors.Is(err, minisign.ErrForm) && !isFramed(response) && len(data) <= minisign.MaxSignatureBytes {
		return nil, temporary(u, err) // it may have been cut
	}
	return signature, err
}

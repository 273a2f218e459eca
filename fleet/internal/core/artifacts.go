package core

import (
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"time"

	"sm-agent/fleet/internal/db"
)

// Artifact is a version's file for one kind of CPU, or for all.
type Artifact struct {
	ID        int64  `json:"id"`
	VersionID int64  `json:"versionId"`
	Filename  string `json:"filename"`
	Arch      string `json:"arch,omitempty" doc:"It is for units whose attribute arch is this. Empty is for all others"`
	Size      int64  `json:"size"`
	SHA256    string `json:"sha256"`
	SHA1      string `json:"sha1"`
	MD5       string `json:"md5"`
	Signature string `json:"signature,omitempty" doc:"The text of its .minisig"`
}

func artifactsOf(ctx context.Context, r db.Reader, version int64) ([]Artifact, error) {
	all := []Artifact{}
	err := r.Select(ctx, &all, "SELECT * FROM artifacts WHERE version_id = ? ORDER BY arch DESC", version)
	return all, err
}

// inStore runs work under a lock of the whole store, since versions of any service can share a file.
// That is the row of the first migration, which is always there.
func (c *change) inStore(work func(context.Context) error) error {
	if err := c.exec("UPDATE migrations SET version = version WHERE version = 1"); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(c.ctx, 10*time.Second)
	defer cancel()
	return work(ctx)
}

// dropUnused deletes those of some files that no version has.
func (f *Fleet) dropUnused(ctx context.Context, hashes ...string) {
	for _, hash := range hashes {
		err := f.change(context.WithoutCancel(ctx), system, func(c *change) error {
			return c.inStore(func(ctx context.Context) error {
				if n, err := c.Int(ctx, "SELECT count(*) FROM artifacts WHERE sha256 = ?", hash); err != nil || n > 0 {
					return err
				}
				return f.Blobs.Delete(ctx, hash)
			})
		})
		if err != nil {
			slog.Warn("an unused artifact stays in the store", "sha256", hash, "error", err)
		}
	}
}

// checkStored keeps a file that has just been put from being dropped until the change ends.
func (c *change) checkStored(hash string) error {
	return c.inStore(func(ctx context.Context) error {
		content, err := c.Blobs.Open(ctx, hash)
		if errors.Is(err, fs.ErrNotExist) {
			return refuse(Conflict, "a version with the same file was deleted meanwhile; upload it again")
		} else if err != nil {
			return err
		}
		return content.Close()
	})
}

// AddArtifact stores a file in place of the version's other one for that CPU. art gives
// its VersionID, Filename, Arch and Signature, and may give the SHA256 that it must have.
func (f *Fleet) AddArtifact(ctx context.Context, a Actor, art Artifact, content io.Reader) (Artifact, error) {
	if err := cmp.Or(checkName("filename", &art.Filename), checkText("arch", art.Arch, maxName), checkSignature(&art.Signature)); err != nil {
		return art, err
	} else if strings.ContainsAny(art.Filename, `/\`) || strings.Trim(art.Filename, ".") == "" {
		return art, refuse(Invalid, "filename: must not be a path")
	} else if err := f.changeVersion(ctx, a, art.VersionID, "", func(*change) error { return nil }); err != nil { // before the upload
		return art, err
	} else if err := f.store(ctx, &art, content); err != nil {
		return art, err
	}
	var replaced []string
	err := f.changeVersion(ctx, a, art.VersionID, art.Filename+" "+art.SHA256, func(c *change) error {
		err := c.Select(ctx, &replaced, "DELETE FROM artifacts WHERE version_id = ? AND arch = ? RETURNING sha256", art.VersionID, art.Arch)
		if err != nil {
			return err
		} else if err := c.checkStored(art.SHA256); err != nil {
			return err
		}
		return c.Get(ctx, &art.ID, `INSERT INTO artifacts (version_id, filename, arch, size, sha256, sha1, md5, signature)
			VALUES (?, ?, ?, ?, ?, ?, ?, ?) RETURNING id`,
			art.VersionID, art.Filename, art.Arch, art.Size, art.SHA256, art.SHA1, art.MD5, art.Signature)
	})
	f.dropUnused(ctx, append(replaced, art.SHA256)...)
	return art, err
}

func checkSignature(text *string) error {
	*text = strings.ReplaceAll(strings.TrimPrefix(*text, "\ufeff"), "\r\n", "\n")
	if *text != "" && (!strings.HasPrefix(*text, "untrusted comment:") || *text != tidy(*text, 4096)) {
		return refuse(Invalid, "signature: must be the text of a .minisig file, of at most 4 KiB")
	}
	return nil
}

// store gives the hashes that DDI clients check: SWUpdate knows only SHA-1.
func (f *Fleet) store(ctx context.Context, art *Artifact, content io.Reader) error {
	spool, err := os.CreateTemp(f.SpoolDir, ".upload")
	if err != nil {
		return err
	}
	defer spool.Close()
	_ = os.Remove(spool.Name()) // so that a crash leaves nothing
	h256, h1, h5, want := sha256.New(), sha1.New(), md5.New(), strings.ToLower(art.SHA256)
	if art.Size, err = io.Copy(io.MultiWriter(spool, h256, h1, h5), content); err != nil {
		return err
	}
	art.SHA256, art.SHA1, art.MD5 = hex.EncodeToString(h256.Sum(nil)), hex.EncodeToString(h1.Sum(nil)), hex.EncodeToString(h5.Sum(nil))
	if art.Size == 0 {
		return refuse(Invalid, "the file is empty")
	} else if want != "" && want != art.SHA256 {
		return refuse(Invalid, "sha256: the file that came has %s", art.SHA256)
	}
	return f.Blobs.Put(ctx, art.SHA256, io.NewSectionReader(spool, 0, art.Size), art.Size)
}

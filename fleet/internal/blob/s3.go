package blob

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Open takes a directory, or s3://BUCKET/PREFIX?endpoint=URL&region=NAME.
func Open(ctx context.Context, location string) (Store, error) {
	if !strings.Contains(location, "://") {
		return Dir(location), nil
	}
	s, err := newS3(location)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	if exists, err := s.client.BucketExists(ctx, s.bucket); err != nil {
		return nil, fmt.Errorf("the bucket %s: %w", s.bucket, err)
	} else if !exists {
		return nil, fmt.Errorf("there is no bucket %s", s.bucket)
	}
	return s, nil
}

type s3 struct {
	client         *minio.Client
	bucket, prefix string
}

// The location is not quoted, since someone may have put a key into it.
var errLocation = errors.New("give a directory, or s3://BUCKET/PREFIX?endpoint=https://HOST&region=NAME")

func newS3(location string) (*s3, error) {
	u, err := url.Parse(location)
	if err != nil || u.Scheme != "s3" || u.Host == "" || u.User != nil {
		return nil, errLocation
	}
	query, err := url.ParseQuery(u.RawQuery) // u.Query would drop a mistyped endpoint, and leave Amazon's
	if err != nil {
		return nil, errLocation
	}
	region := cmp.Or(query.Get("region"), os.Getenv("AWS_REGION"))
	endpoint, err := url.Parse(cmp.Or(query.Get("endpoint"), "https://s3.amazonaws.com"))
	query.Del("region")
	query.Del("endpoint")
	if err != nil || len(query) > 0 || endpoint.Scheme != "https" && endpoint.Scheme != "http" || strings.Trim(endpoint.Path, "/") != "" {
		return nil, errLocation
	}
	keys := credentials.NewEnvAWS()
	if value, err := keys.GetWithContext(nil); err != nil || value.SignerType.IsAnonymous() {
		return nil, errors.New("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	client, err := minio.New(endpoint.Host, &minio.Options{Creds: keys, Secure: endpoint.Scheme == "https", Region: region, MaxRetries: 3})
	return &s3{client, u.Host, strings.Trim(u.Path, "/")}, err
}

func (s *s3) Put(ctx context.Context, sha256 string, content io.Reader, size int64) error {
	// Every store checks an MD5, while some take the framing of a signed stream for content.
	options := minio.PutObjectOptions{SendContentMd5: true, DisableContentSha256: true}
	_, err := s.client.PutObject(ctx, s.bucket, path.Join(s.prefix, sha256), content, size, options)
	return err
}

func (s *s3) Open(ctx context.Context, sha256 string) (io.ReadSeekCloser, error) {
	object, err := s.client.GetObject(ctx, s.bucket, path.Join(s.prefix, sha256), minio.GetObjectOptions{})
	if err != nil {
		return nil, err
	}
	// Nothing has been asked so far.
	if _, err = object.Stat(); err == nil {
		return object, nil
	}
	_ = object.Close() // it only ends a goroutine
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
		err = fmt.Errorf("artifact %s: %w", sha256, fs.ErrNotExist)
	}
	return nil, err
}

func (s *s3) Delete(ctx context.Context, sha256 string) error {
	return s.client.RemoveObject(ctx, s.bucket, path.Join(s.prefix, sha256), minio.RemoveObjectOptions{})
}

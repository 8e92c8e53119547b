package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// bucket keeps objects in S3. It needs no multipart upload and no conditional write.
type bucket struct {
	client       *minio.Core
	name, prefix string
	patience     time.Duration
}

func openBucket(name, prefix string, options Options) (Store, error) {
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, fmt.Errorf("the URL's bucket: %w", err)
	}
	client, err := options.S3.client()
	if err != nil {
		return nil, err
	}
	return &bucket{client, name, prefix, options.Patience}, nil
}

func (b *bucket) do(ctx context.Context, verb, name string, request func() error) error {
	if err := retry(ctx, b.patience, request); err != nil {
		return fmt.Errorf("%s s3://%s/%s%s: %w", verb, b.name, b.prefix, name, err)
	}
	return nil
}

func (b *bucket) Put(ctx context.Context, name string, content []byte) error {
	// The store refuses content that does not match this sum.
	sum := sha256.Sum256(content)
	return b.do(ctx, "put", name, func() error {
		body := &loan{rest: bytes.NewReader(content)}
		defer body.end()
		_, err := b.client.PutObject(ctx, b.name, b.prefix+name, body, int64(len(content)), "", hex.EncodeToString(sum[:]),
			minio.PutObjectOptions{DisableContentSha256: true}) // which disables only signing chunk by chunk
		return err
	})
}

// A loan keeps net/http, which may read a request's body after it has returned, from a buffer that is in use again.
type loan struct {
	mu   sync.Mutex
	rest *bytes.Reader
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.rest.Read(p)
}

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.rest.Reset(nil)
}

func (b *bucket) Get(ctx context.Context, name string, p []byte) (n int, err error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(0, int64(len(p))-1); err != nil {
		return 0, err
	}
	err = b.do(ctx, "get", name, func() error {
		n = 0
		body, info, _, err := b.client.GetObject(ctx, b.name, b.prefix+name, options)
		switch code := minio.ToErrorResponse(err).Code; {
		case code == minio.NoSuchKey:
			return ErrNotFound
		case code == minio.InvalidRange: // it is empty
			return nil
		case err != nil:
			return err
		}
		defer body.Close()
		if info.Size < 0 {
			return errors.New("the answer has no length")
		}
		n, err = io.ReadFull(body, p[:min(int64(len(p)), info.Size)])
		return err
	})
	return n, err
}

func (b *bucket) Delete(ctx context.Context, name string) error {
	return b.do(ctx, "delete", name, func() error {
		err := b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{})
		if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
			return nil
		}
		return err
	})
}

func (b *bucket) List(ctx context.Context, dir string, visit func(Entry)) error {
	if dir != "" {
		dir += "/"
	}
	var page minio.ListBucketV2Result
	for more := true; more; more = page.IsTruncated {
		token := page.NextContinuationToken
		err := b.do(ctx, "list", dir, func() (err error) {
			page, err = b.page(ctx, b.prefix+dir, token)
			return err
		})
		if err != nil {
			return err
		}
		for _, object := range page.Contents {
			visit(Entry{Name: strings.TrimPrefix(object.Key, b.prefix+dir), Size: object.Size})
		}
		for _, sub := range page.CommonPrefixes {
			visit(Entry{Name: strings.TrimSuffix(strings.TrimPrefix(sub.Prefix, b.prefix+dir), "/"), Dir: true})
		}
	}
	return nil
}

// page uses the client's one call that gives a single page. The others take any XML for an empty
// listing, and start over after a failure. This one has no context, so it is left to end by itself.
func (b *bucket) page(ctx context.Context, prefix, token string) (minio.ListBucketV2Result, error) {
	var page minio.ListBucketV2Result
	done := make(chan error, 1)
	go func() {
		var err error
		page, err = b.client.ListObjectsV2(b.name, prefix, "", token, "/", 0)
		done <- err
	}()
	select {
	case <-ctx.Done():
		return minio.ListBucketV2Result{}, context.Cause(ctx)
	case err := <-done:
		if err == nil && (page.Name == "" || page.IsTruncated && page.NextContinuationToken == token) {
			err = errors.New("the answer is not the next page of a listing")
		}
		return page, err
	}
}

// Sweep has nothing to do, since S3 keeps nothing of an upload that broke off.
func (*bucket) Sweep(context.Context, string) error { return nil }

// Package store keeps named objects in an S3 bucket or a directory.
package store

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// ErrNotFound means that the store itself said that there is no such object. No other failure gives it.
var ErrNotFound = errors.New("no such object")

// A Store is safe for concurrent use, and each call sees all that finished before it. Names are paths with slashes.
type Store interface {
	// Put creates or replaces an object, all at once and durably. After an error it may have done so.
	Put(ctx context.Context, name string, content []byte) error
	// Get reads the start of an object, and returns less than len(p) only if that is all of it.
	Get(ctx context.Context, name string, p []byte) (int, error)
	// Delete removes an object durably, if there is one.
	Delete(ctx context.Context, name string) error
	// List visits what is directly in a directory, or in the root for "". It misses an entry only if that was made after
	// the listing began, or was deleted before the listing came to any entry that sorts after it.
	List(ctx context.Context, dir string, visit func(Entry)) error
	// Sweep removes what killed calls of Put have left in a directory.
	Sweep(ctx context.Context, dir string) error
}

// An Entry is an object or a directory.
type Entry struct {
	// Name is without the directory that was listed.
	Name string
	Size int64
	Dir  bool
}

// Options says how to reach a store.
type Options struct {
	S3 S3Options
	// Create makes the directory of a file URL. Otherwise its absence is an error.
	Create bool
	// Patience is how long a request that keeps failing is tried again. Zero is for ever.
	Patience time.Duration
}

// maxPrefix leaves room for the longest name within S3's 1,024 bytes.
const maxPrefix = 700

// Open returns the store at s3://BUCKET/PREFIX or file:///DIRECTORY. What follows the scheme is plain text, with no escapes.
func Open(url string, options Options) (Store, error) {
	if dir, ok := strings.CutPrefix(url, "file://"); ok {
		if !path.IsAbs(dir) {
			return nil, errors.New("a file URL takes an absolute path, and so has three slashes: file:///DIRECTORY")
		}
		return openDirectory(dir, options.Create)
	}
	bucket, prefix, err := parseS3(url)
	if err != nil {
		return nil, err
	}
	return openBucket(bucket, prefix, options)
}

// parseS3 never repeats the URL in an error, since someone may have put a secret in it.
func parseS3(url string) (bucket, prefix string, err error) {
	rest, ok := strings.CutPrefix(url, "s3://")
	if !ok {
		return "", "", errors.New("the URL is neither s3://BUCKET/PREFIX nor file:///DIRECTORY")
	}
	bucket, prefix, _ = strings.Cut(rest, "/")
	if strings.ContainsAny(bucket, "@:") || strings.Contains(rest, "?") {
		return "", "", errors.New("an s3 URL has only a bucket and a prefix: the endpoint and the credentials come from the AWS_* variables")
	}
	if prefix = strings.TrimRight(prefix, "/"); prefix == "" {
		return bucket, "", nil
	}
	if len(prefix) > maxPrefix {
		return "", "", fmt.Errorf("the URL's prefix is longer than %d bytes", maxPrefix)
	}
	// Stores differ on whether they resolve these.
	if path.Clean("/"+prefix) != "/"+prefix || !utf8.ValidString(prefix) || strings.ContainsFunc(prefix, unicode.IsControl) {
		return "", "", errors.New("the URL's prefix has //, a part that is . or .., or a character that is not text")
	}
	return bucket, prefix + "/", nil
}

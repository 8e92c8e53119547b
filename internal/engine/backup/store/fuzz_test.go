package store

import (
	"path"
	"strings"
	"testing"
)

func FuzzS3URL(f *testing.F) {
	for _, seed := range []string{"s3://bucket", "s3://bucket/a b/%41/", "s3://bucket/../x", "s3://id:key@bucket"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, url string) {
		bucket, prefix, err := parseS3(url)
		if err != nil {
			return
		}
		if strings.TrimRight("s3://"+bucket+"/"+prefix, "/") != strings.TrimRight(url, "/") || path.Clean("/"+prefix+"name") != "/"+prefix+"name" {
			t.Errorf("%q gives the bucket %q and the prefix %q", url, bucket, prefix)
		}
	})
}

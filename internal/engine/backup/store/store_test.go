package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
	"github.com/ecvolume/ecvolume/test/s3server"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, url string, options store.Options) store.Store {
	t.Helper()
	s, err := store.Open(url, options)
	must(t, err)
	return s
}

func list(ctx context.Context, s store.Store, dir string) (names []string, err error) {
	err = s.List(ctx, dir, func(e store.Entry) {
		if e.Dir {
			names = append(names, e.Name+"/")
		} else {
			names = append(names, fmt.Sprint(e.Name, ":", e.Size))
		}
	})
	slices.Sort(names)
	return names, err
}

func expectList(t *testing.T, s store.Store, dir string, want ...string) {
	t.Helper()
	if got, err := list(t.Context(), s, dir); err != nil || !slices.Equal(got, want) {
		t.Fatalf("%q has %v, %v; want %v", dir, got, err, want)
	}
}

func expectContent(t *testing.T, s store.Store, name string, room int, want string) {
	t.Helper()
	p := make([]byte, room)
	if n, err := s.Get(t.Context(), name, p); err != nil || string(p[:n]) != want {
		t.Fatalf("%s has %q, %v; want %q", name, p[:n], err, want)
	}
}

func checkContract(t *testing.T, s store.Store) {
	ctx := t.Context()
	expectList(t, s, "")
	expectList(t, s, "absent")
	for _, name := range []string{"a/1", "a/2", "a/3", "a/4", "a/b/5", "ab/6"} {
		must(t, s.Put(ctx, name, []byte("content")))
	}
	must(t, s.Put(ctx, "a/2", []byte("new")))
	must(t, s.Put(ctx, "a/3", nil))
	expectList(t, s, "", "a/", "ab/")
	expectList(t, s, "a", "1:7", "2:3", "3:0", "4:7", "b/")
	expectContent(t, s, "a/1", 4, "cont")
	expectContent(t, s, "a/2", 100, "new")
	expectContent(t, s, "a/3", 100, "")
	for _, name := range []string{"a/1", "a/1", "absent/1"} {
		must(t, s.Delete(ctx, name))
		if _, err := s.Get(ctx, name, make([]byte, 1)); !errors.Is(err, store.ErrNotFound) {
			t.Fatalf("%s gives %v after its deletion", name, err)
		}
	}
	ended, cancel := context.WithCancel(ctx)
	cancel()
	if names, err := list(ended, s, "a"); !errors.Is(err, context.Canceled) {
		t.Fatalf("a cancelled listing gives %v, %v", names, err)
	}
}

const oddText = "with space/%2F+ü&#$(x)"

func TestADirectory(t *testing.T) {
	root := filepath.Join(t.TempDir(), oddText)
	if _, err := store.Open("file://"+root, store.Options{}); err == nil {
		t.Error("opened a directory that does not exist")
	}
	s := open(t, "file://"+root, store.Options{Create: true})
	checkContract(t, s)

	leftover := filepath.Join(root, "ab", ".ecvolume-unfinished-X")
	must(t, os.WriteFile(leftover, nil, 0o600))
	expectList(t, s, "ab", "6:7")
	must(t, s.Sweep(t.Context(), "ab"))
	if left, err := os.ReadDir(filepath.Dir(leftover)); err != nil || len(left) != 1 {
		t.Errorf("a sweep left %v, %v", left, err)
	}

	listing, err := os.Open(filepath.Join(root, "ab"))
	must(t, err)
	defer listing.Close()
	must(t, syscall.Flock(int(listing.Fd()), syscall.LOCK_EX))
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := s.Delete(brief, "ab/6"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a deletion during another process's listing gives %v", err)
	}

	must(t, os.RemoveAll(root))
	_, getErr := s.Get(t.Context(), "a/2", make([]byte, 1))
	if _, listErr := list(t.Context(), s, "a"); listErr == nil || getErr == nil || errors.Is(getErr, store.ErrNotFound) {
		t.Errorf("a store that is gone gives %v and %v", listErr, getErr)
	}
}

func TestABucket(t *testing.T) {
	t.Parallel()
	server := s3server.Start(t)
	checkContract(t, open(t, "s3://backups", store.Options{S3: server.Options}))
	plain := server.Options
	plain.Endpoint = server.PlainEndpoint
	checkContract(t, open(t, "s3://backups/"+oddText+"/", store.Options{S3: plain}))
	if _, err := os.Stat(filepath.Join(server.Dir, oddText, "ab/6")); err != nil {
		t.Errorf("the prefix did not stay text: %v", err)
	}

	for name, change := range map[string]func(*string, *store.S3Options){
		"bucket does not exist": func(url *string, _ *store.S3Options) { *url = "s3://absent" },
		"signature":             func(_ *string, o *store.S3Options) { o.SecretAccessKey = "wrong" },
		"certificate":           func(_ *string, o *store.S3Options) { o.CAFile = "" },
	} {
		url, options := "s3://backups", server.Options
		change(&url, &options)
		// With endless patience, only a refusal that counts as final returns.
		_, err := open(t, url, store.Options{S3: options}).Get(t.Context(), "a/2", make([]byte, 1))
		if err == nil || errors.Is(err, store.ErrNotFound) || !strings.Contains(err.Error(), name) {
			t.Errorf("want an error about the %s, and got %v", name, err)
		}
	}
}

// faults are failures that say nothing of the object.
var faults = map[string]s3server.Fault{
	"throttled": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		s3server.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
	},
	"a proxy's 404": func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) },
	"cut short":     s3server.CutShort,
	"silent": func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	},
}

func TestABucketOutlastsFaults(t *testing.T) {
	t.Parallel()
	server := s3server.Start(t)
	s := open(t, "s3://backups", store.Options{S3: server.Options})
	turns := []s3server.Fault{faults["throttled"], nil, faults["cut short"], nil, faults["a proxy's 404"], nil}
	var requests, laterPages atomic.Int64
	server.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.URL.Query().Has("continuation-token") {
			laterPages.Add(1)
		}
		if fault := turns[int(requests.Add(1))%len(turns)]; fault != nil {
			fault(w, s3server.ShortPages(r), server)
		} else {
			server.ServeHTTP(w, s3server.ShortPages(r))
		}
	})
	checkContract(t, s)
	if laterPages.Load() == 0 {
		t.Error("no listing had a second page")
	}
}

func TestAFailureIsNeverAbsence(t *testing.T) {
	t.Parallel()
	server := s3server.Start(t)
	must(t, open(t, "s3://backups", store.Options{S3: server.Options}).Put(t.Context(), "a/1", []byte("content")))
	options := store.Options{S3: server.Options, Patience: time.Nanosecond}
	options.S3.Silence = 200 * time.Millisecond
	s := open(t, "s3://backups", options)
	check := func(name string, fault s3server.Fault) {
		server.Inject(fault)
		if n, err := s.Get(t.Context(), "a/1", make([]byte, 100)); err == nil || errors.Is(err, store.ErrNotFound) {
			t.Errorf("%s: a read gives %d bytes and %v", name, n, err)
		}
		if names, err := list(t.Context(), s, "a"); err == nil {
			t.Errorf("%s: a listing gives %v", name, names)
		}
	}
	for name, fault := range faults {
		check(name, fault)
	}
	check("denied", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		s3server.Refuse(w, http.StatusForbidden, "AccessDenied")
	})
	check("a web page", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		_, _ = io.WriteString(w, "<html><body>Welcome</body></html>")
	})
}

func TestAnUploadThatIsDamagedOnItsWayIsSentAgain(t *testing.T) {
	t.Parallel()
	server := s3server.Start(t)
	var damaged atomic.Bool
	server.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if !damaged.Swap(true) {
			r.Body = io.NopCloser(bytes.NewReader(make([]byte, r.ContentLength)))
		}
		server.ServeHTTP(w, r)
	})
	s := open(t, "s3://backups", store.Options{S3: server.Options})
	must(t, s.Put(t.Context(), "a/1", []byte("content")))
	expectContent(t, s, "a/1", 100, "content")
}

// Open makes no request.
func TestBadURLsAndOptionsAreRefused(t *testing.T) {
	good := store.S3Options{Endpoint: "http://127.0.0.1:1", AccessKeyID: "id", SecretAccessKey: "key"}
	for _, url := range []string{
		"", "/dir", "file://dir", "https://localhost/b", "s3://", "s3://id:hidden@bucket", "s3://bucket/p?secret=hidden",
		"s3://bucket/../other", "s3://bucket/a//b", "s3://bucket/a\nb", "s3://bucket/" + strings.Repeat("x", 701),
	} {
		if _, err := store.Open(url, store.Options{S3: good}); err == nil || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%q gives %v", url, err)
		}
	}
	for want, change := range map[string]func(*store.S3Options){
		"AWS_ACCESS_KEY_ID": func(o *store.S3Options) { o.SecretAccessKey = "" },
		"endpoint":          func(o *store.S3Options) { o.Endpoint = "127.0.0.1:1" },
		"no certificate":    func(o *store.S3Options) { o.CAFile = os.DevNull },
	} {
		options := good
		change(&options)
		if _, err := store.Open("s3://bucket", store.Options{S3: options}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, and got %v", want, err)
		}
	}
}

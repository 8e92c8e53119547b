package image

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ecvolume/ecvolume/internal/base/size"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The clients' tests in test/process have the real programs make the kinds that they can.
func TestPackedKindsAreNamed(t *testing.T) {
	padding := strings.Repeat("\x00", 2*sector)
	for content, want := range map[string]string{
		"COWD\x01" + padding:                                  "-f vmdk",
		"7z\xbc\xaf\x27\x1c\x00\x04" + padding:                "7z x",
		"Rar!\x1a\x07\x01\x00" + padding:                      "unrar x",
		"\x3a\xff\x26\xed\x01\x00" + padding:                  "simg2img",
		"BZh91AY&SY":                                          "bzip2 -dc",
		padding + "koly\x00\x00\x00\x04" + padding[:sector-8]: "-f dmg",

		padding:                        "",
		"BZh is how this text starts":  "",
		"\x1f\x8b":                     "",
		"LUKS\xba\xbe" + padding:       "",
		"hsqs" + padding:               "",
		padding + "QFI\xfb" + padding:  "",
		padding + "conectix" + padding: "",
		"\x5d\x00\x00" + padding:       "",
	} {
		path := filepath.Join(t.TempDir(), "image")
		must(t, os.WriteFile(path, []byte(content), 0o600))
		source, err := Open(t.Context(), path, Options{})
		if err == nil {
			source.Close()
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q gave %v, want %q", content, err, want)
		}
	}
}

func TestAPathInAdviceStaysAPath(t *testing.T) {
	for path, want := range map[string]string{
		"disk.img": "disk.img", "it's $(a) `b` *": "it's $(a) `b` *", "-n": "./-n", "nbd:x": "./nbd:x", "/a:b": "/a:b", "~": "~",
	} {
		got, err := exec.Command("sh", "-c", "printf %s "+shellWord(path)).Output()
		if err != nil || string(got) != want {
			t.Errorf("a shell reads %s as %q, %v", shellWord(path), got, err)
		}
	}
	if got := packings[1].refusal("OUT.IN").Error(); !strings.Contains(got, "raw OUT.IN OUT.IN.raw`") {
		t.Errorf("the advice is %q", got)
	}
}

// FuzzSource checks that a file and a pipe are judged alike, that looking uses up
// nothing, and that Raw takes whatever is not empty.
func FuzzSource(f *testing.F) {
	for _, p := range packings {
		content := p.prefix + strings.Repeat("x", p.offset-len(p.prefix)) + p.signature
		f.Add([]byte(content+strings.Repeat("x", sector-len(content))), uint16(0))
	}
	f.Add([]byte{}, uint16(0))
	f.Add([]byte("plain"), uint16(3))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content []byte, length uint16) {
		options := Options{Length: size.Flag{Bytes: int64(length), Given: length != 0 && int(length) <= len(content)}}
		want := content
		if options.Length.Given {
			want = content[:length]
		} else {
			options.Length.Bytes = 0
		}
		taken := func(path string) bool {
			source, err := Open(t.Context(), path, options)
			if err != nil {
				return false
			}
			defer source.Close()
			if source.Fit(t.Context(), 1<<30, nil) != nil {
				return false
			}
			got := make([]byte, source.Length())
			if err := source.Fill(got, 0); err != nil || string(got) != string(want) {
				t.Fatalf("read %q and %v from %s", got, err, path)
			}
			return true
		}
		file := filepath.Join(dir, "image")
		must(t, os.WriteFile(file, content, 0o600))
		fromFile, fromPipe := taken(file), taken(pipeOf(t, content))
		// The end of a pipe of a given length is not seen in advance.
		if fromFile != fromPipe && (fromFile || !options.Length.Given) {
			t.Errorf("taken from a file: %t; from a pipe: %t", fromFile, fromPipe)
		}
		if options.Raw = true; taken(pipeOf(t, content)) != (len(content) > 0) {
			t.Error("Raw does not take just what is not empty")
		}
	})
}

func pipeOf(t *testing.T, content []byte) (path string) {
	r, w, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	go func() {
		_, _ = w.Write(content)
		_ = w.Close()
	}()
	return fmt.Sprint("/dev/fd/", r.Fd())
}

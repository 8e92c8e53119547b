package process

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestRoundTripOverTLSWithShardsMissing(t *testing.T) {
	t.Parallel()
	v := startShards(t, 6, mutualTLS)
	made := v.summary("format", "--k", "4", "--t", "2", "--capacity", "32Mi")
	if made.N != 6 || made.K != 4 || made.T != 2 || made.CapacityBytes != 32*mebibyte {
		t.Errorf("formatted %+v", made)
	}
	data := randomBytes(21*mebibyte + 123)
	v.run("import", "--volume-id", made.VolumeID, v.writeFile("image", data)).succeeds()

	for _, missing := range [][]int{{}, {0, 1}, {2, 5}, {4, 5}} {
		v.kill(missing...)
		v.unchanged(func() {
			whole := v.run("export", "-").succeeds()
			expectSame(t, []byte(whole), append(data, make([]byte, 32*mebibyte-len(data))...))
		})
		if status := v.summary("status"); status.CurrentShards != 6-len(missing) || status.VolumeID != made.VolumeID {
			t.Errorf("with shards %v missing the status is %+v", missing, status)
		}
		v.restart(missing...)
	}
}

func TestImportOverwritesJustItsOwnLength(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "16Mi", plainText)
	want := v.fill(16 * mebibyte)

	piped := randomBytes(13*mebibyte + 1)
	clear(piped[100 : 5*mebibyte+7])
	clear(piped[7*mebibyte:])
	imported := parseSummary(t, v.run("import", "-o", "json", "-").from(bytes.NewReader(piped)).succeeds())
	if imported.Bytes != int64(len(piped)) || imported.DataBytes != 2*mebibyte+64<<10 {
		t.Errorf("imported %+v", imported)
	}
	copy(want, piped)
	v.expectContent(want)

	// Standard input is a file of which the shell has already read a part.
	file, err := os.Open(v.path(v.writeFile("image", []byte("skip this"))))
	must(t, err)
	defer file.Close()
	_, err = file.Seek(5, io.SeekStart)
	must(t, err)
	v.run("import", "-").from(file).succeeds()
	v.run("import", "--length", "2", "image").succeeds()
	v.run("import", "--length", "0", "-").from(strings.NewReader("")).succeeds()
	copy(want, "skis")
	v.expectContent(want)
}

func TestAPackedInputIsStoredOnlyWhenAskedFor(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err := packer.Write(randomBytes(4096))
	must(t, errors.Join(err, packer.Close()))
	piped := func(args ...string) *process {
		return v.run("import", append(args, "-")...).from(bytes.NewReader(packed.Bytes()))
	}
	file := v.writeFile("disk.img", packed.Bytes())
	v.expectRefusals([]refusal{
		{v.run("import", file), "compressed with gzip.*`gzip -dc <disk.img >disk.img.raw`.*--raw"},
		{piped(), "pipe it through `gzip -dc`"},
		{piped("--length=4096"), "pipe it through `gzip -dc`"},
		{v.run("import", v.writeFile("vm", append([]byte("QFI\xfb\x00\x00\x00\x03"), make([]byte, mebibyte)...))), "qemu-img convert -f qcow2"},
		{v.run("import", "-"), "input is empty"},
		{v.run("import", "--raw", "-").from(strings.NewReader("")), "input is empty"},
		{v.run("import", "--length=1Mi", "-").from(strings.NewReader("")), "input is empty"},
		{v.run("import", v.writeFile("download", nil)), "download is empty"},
	})
	for _, importing := range []*process{v.run("import", "--raw", file), piped("--raw")} {
		v.fill(mebibyte)
		importing.succeeds()
		v.expectContent(packed.Bytes())
	}
}

func TestAWriterSaysWhatItWaitsFor(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "8Mi", plainText)
	r, w, err := os.Pipe()
	must(t, err)
	defer w.Close()
	importing := v.run("import", "--length=2Mi", "--output=json", "-").from(r).start()
	must(t, r.Close())
	_, err = w.Write(randomBytes(mebibyte)) // more than a pipe holds, so the volume is open
	must(t, err)
	v.kill(1, 2)
	_, err = w.Write(randomBytes(mebibyte))
	must(t, err)
	importing.logs("(?i)wait.*shard")
	v.restart(1, 2)
	if imported := parseSummary(t, importing.succeeds()); imported.Bytes != 2*mebibyte {
		t.Errorf("imported %+v", imported)
	}
}

func TestHolesCostNothingEitherWay(t *testing.T) {
	t.Parallel()
	const length = 1 << 40
	v := newVolume(t, 3, 2, "16Ti", plainText)
	islands := map[int64][]byte{5000: randomBytes(10), length / 2: randomBytes(mebibyte)}
	image, err := os.Create(v.path("image"))
	must(t, err)
	for offset, data := range islands {
		_, err := image.WriteAt(data, offset)
		must(t, err)
	}
	must(t, image.Truncate(length))
	must(t, image.Close())

	v.run("import", "image").succeeds()
	v.run("export", "--length", "1Ti", "exported").succeeds()
	for _, path := range []string{v.path("exported"), v.shards[0].dir} {
		if used := diskUsage(path); used > 2*mebibyte {
			t.Errorf("%s takes %d bytes", path, used)
		}
	}
	exported, err := os.Open(v.path("exported"))
	must(t, err)
	defer exported.Close()
	islands[length-1] = []byte{0}
	for offset, want := range islands {
		got := make([]byte, len(want))
		_, err := exported.ReadAt(got, offset)
		must(t, err)
		expectSame(t, got, want)
	}
}

func TestExportKeepsALinkAndAMode(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	data := v.fill(mebibyte)
	must(t, os.Chmod(v.path(v.writeFile("real", randomBytes(2*mebibyte))), 0o640))
	must(t, os.Symlink("real", v.path("link")))
	v.run("export", "link").succeeds()
	expectSame(t, v.readFile("real"), data)
	if info, err := os.Stat(v.path("real")); err != nil || info.Mode() != 0o640 {
		t.Errorf("the file is now %v, %v", info, err)
	}
	expectSame(t, []byte(v.run("export", "/dev/stdout").succeeds()), data)
}

func TestSignalsEndCommandsThatWaitOnAPipe(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "8Mi", plainText)
	v.fill(mebibyte)
	pipe := func() (r, w *os.File) {
		r, w, err := os.Pipe()
		must(t, err)
		t.Cleanup(func() { _, _ = r.Close(), w.Close() })
		must(t, w.SetWriteDeadline(time.Now().Add(patience)))
		return r, w
	}
	for _, args := range [][]string{{"-"}, {"--length", "8Mi", "-"}} {
		r, w := pipe()
		importing := v.run("import", args...).from(r).start()
		_, err := w.Write(make([]byte, 2*mebibyte)) // more than a pipe holds, so import is reading
		must(t, err)
		importing.signal(syscall.SIGINT).refuses("interrupt")
	}

	r, w := pipe()
	exporting := v.run("export", "-")
	exporting.Stdout = w
	exporting.start()
	must(t, w.Close())
	_, err := r.Read(make([]byte, 1))
	must(t, err)
	exporting.signal(syscall.SIGTERM).refuses("interrupt")
}

func TestProgressShowsOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "8Mi", plainText)
	quiet := v.run("import", v.writeFile("image", randomBytes(8*mebibyte)))
	if quiet.succeeds(); quiet.stderr.String() != "" {
		t.Errorf("without a terminal, import printed %q", &quiet.stderr)
	}

	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	must(t, err)
	defer screen.Close()
	must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	must(t, err)

	importing := v.run("import", "image")
	importing.Stderr = terminal
	importing.succeeds()
	exporting := v.run("export", "-")
	exporting.Stdout = terminal
	exporting.refuses("is a terminal")
	must(t, terminal.Close())
	shown, _ := io.ReadAll(screen) // ends with EIO
	if !strings.Contains(string(shown), "Importing [##########..........]  50% 4 MiB of 8 MiB") {
		t.Errorf("the terminal shows %q", shown)
	}
}

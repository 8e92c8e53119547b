//go:build clients

// Besides the NBD clients, these tests need Debian's bzip2, lz4, unzip, xz-utils, zip and zstd.

package process

import (
	"bytes"
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestClientsPackImagesThatImportRefusesWithACommandThatWorks(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "64Mi", plainText)
	disk := append(randomBytes(4096), make([]byte, mebibyte-4096)...)
	advice := regexp.MustCompile("`(.*)`")
	const name, convert = "my image's file", "qemu-img convert -f raw disk "
	for _, pack := range []string{
		convert + `-O qcow "$0"`, convert + `-O qcow2 -c "$0"`, convert + `-O qed "$0"`, convert + `-O vdi "$0"`, convert + `-O parallels "$0"`,
		convert + `-O vmdk "$0"`, convert + `-O vmdk -o subformat=streamOptimized "$0"`,
		convert + `-O vmdk -o subformat=monolithicFlat "$0"`, convert + `-O vmdk -o subformat=twoGbMaxExtentSparse "$0"`,
		convert + `-O vhdx "$0"`, convert + `-O vpc -o force_size "$0"`, convert + `-O vpc -o force_size,subformat=fixed "$0"`,
		`gzip <disk >"$0"`, `xz <disk >"$0"`, `lzma <disk >"$0"`, `zstd <disk >"$0"`, `pzstd <disk >"$0"`, `bzip2 <disk >"$0"`,
		`lz4 <disk >"$0"`, `lz4 -l <disk >"$0"`,
		`mv disk "$0.raw" && zip -m archive.zip "$0.raw" && mv archive.zip "$0"`,
		`mv disk "$0.raw" && tar -cf "$0" --remove-files "$0.raw"`,
		`mv disk "$0.raw" && tar -cf "$0" --remove-files --format=pax "$0.raw"`,
	} {
		dir := t.TempDir()
		must(t, os.WriteFile(dir+"/disk", disk, 0o600))
		command(t, dir, "sh", "-c", pack, name).succeeds()
		packed, err := os.ReadFile(dir + "/" + name)
		must(t, err)
		importing := v.run("import", name)
		importing.Dir = dir
		v.expectRefusals([]refusal{{importing, "not a raw disk"}, {v.run("import", "-").from(bytes.NewReader(packed)), "not a raw disk"}})
		match := advice.FindStringSubmatch(importing.stderr.String())
		if match == nil {
			t.Fatalf("%s got no advice", pack)
		}
		command(t, dir, "sh", "-c", match[1]).succeeds()
		if got, err := os.ReadFile(dir + "/" + name + ".raw"); err != nil || !bytes.Equal(got, disk) {
			t.Errorf("after %s, %s gave %d other bytes, %v", pack, match[1], len(got), err)
		}
	}
}

func TestClientsSkipHolesOverTLS(t *testing.T) {
	t.Parallel()
	const capacity, far = 1 << 40, 1<<39 + 8192
	v := newVolume(t, 3, 2, "1Ti", mutualTLS)
	v.bare("certs", "--dir", "nbd-tls", "--nbd-host", "localhost, 127.0.0.1").succeeds()
	server := v.serveNBD("--listen", "127.0.0.1:0", "--listen-tls", "nbd-tls", withMetrics)
	address := server.logs(`Serving NBD" address=(\S+)`)[1]
	secured := "nbds://" + address + "?tls-certificates=nbd-tls"
	qemu := []string{"--object", "tls-creds-x509,id=tls,endpoint=client,dir=nbd-tls", "--image-opts",
		"driver=nbd,tls-creds=tls,host=127.0.0.1,port=" + strings.TrimPrefix(address, "127.0.0.1:")}
	v.client("qemu-io", append(qemu, "-c", "write -P 7 1M 3M", "-c", "discard 2M 1M", "-c", "write -P 9 549755822080 4k")...).succeeds()

	var extents []struct{ Offset, Length, Type int64 }
	must(t, json.Unmarshal([]byte(v.client("nbdinfo", "--map", "--json", secured).succeeds()), &extents))
	var data []int64
	for _, e := range extents {
		if e.Type == 0 {
			data = append(data, e.Offset, e.Length)
		}
	}
	if !slices.Equal(data, []int64{mebibyte, mebibyte, 3 * mebibyte, mebibyte, far, 4096}) {
		t.Errorf("the map is %+v", extents)
	}

	v.client("nbdcopy", "--connections=1", secured, "copied").succeeds()
	v.client("qemu-img", slices.Concat([]string{"convert", "-O", "raw"}, qemu, []string{"converted"})...).succeeds()
	if reads := server.metric(`ecvolume_engine_request_duration_seconds_count{operation="read"}`); reads > 100 {
		t.Errorf("copying 2 MiB of data twice took %v reads", reads)
	}
	for _, name := range []string{"copied", "converted"} {
		file, err := os.Open(v.path(name))
		must(t, err)
		for offset, want := range map[int64][]byte{2*mebibyte - 1: {7, 0}, 3*mebibyte - 1: {0, 7}, far + 4095: {9, 0}, capacity - 2: {0, 0}} {
			got := make([]byte, 2)
			_, err := file.ReadAt(got, offset)
			must(t, err)
			expectSame(t, got, want)
		}
		must(t, file.Close())
	}

	// It trusts the server, and has a certificate from another CA.
	v.bare("certs", "--dir", "other", "--nbd-host", "127.0.0.1").succeeds()
	v.writeFile("other/ca-cert.pem", v.readFile("nbd-tls/ca-cert.pem"))
	for _, refused := range []string{"nbd://" + address, "nbds://" + address + "?tls-certificates=other"} {
		if v.client("nbdinfo", "--size", refused).wait() == 0 {
			t.Errorf("%s was served", refused)
		}
	}
	v.client("nbdinfo", "--size", uri).succeeds()
}

func TestClientsCopyOverPlainTCP(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "8Mi", plainText)
	plain := "nbd://" + v.serveNBD("--socket=", "--listen", "127.0.0.1:0").logs(`Serving NBD" address=(\S+)`)[1]
	// A hole in every third page.
	data := randomBytes(8 * mebibyte)
	for at := 0; at < len(data); at += 3 * 4096 {
		clear(data[at:][:4096])
	}
	v.client("nbdcopy", v.writeFile("image", data), plain).succeeds()
	v.client("qemu-img", "convert", "-f", "raw", "-O", "raw", plain, "converted").succeeds()
	expectSame(t, v.readFile("converted"), data)
	v.client("nbdcopy", plain, "copied").succeeds()
	expectSame(t, v.readFile("copied"), data)
}

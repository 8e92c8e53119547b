//go:build clients && soak

package process

import "testing"

// syncZeroes sends writes of 512 zeroes to an unwritten range, each with a flush.
func (v *volume) syncZeroes(count string) *process {
	return v.client("fio", "--name=zeroes", "--thread", "--ioengine=nbd", "--uri="+uri, "--offset=512m", "--size=256m",
		"--rw=write", "--bs=512", "--zero_buffers", "--fsync=1", "--number_ios="+count)
}

// The first release never answers the 41,073rd of these, not even after a restart.
func TestLongTinySyncedWritesGoOnWhereTheFirstReleaseStopped(t *testing.T) {
	v := newVolume(t, 6, 4, "1Gi", plainText)
	data := v.fill(128 * mebibyte)
	old := v.run("nbd", "--socket", "nbd.sock").by(firstRelease(t)).start()
	old.logs("Serving NBD")
	for range 4 {
		v.syncZeroes("10000").succeeds()
	}
	old.kill()

	v.serveNBD()
	for range 5 {
		v.syncZeroes("10000").succeeds()
	}
	expectSame(t, []byte(v.run("export", "--length=128Mi", "-").succeeds()), data)
}

package process

import (
	"testing"
	"time"
)

func TestASnapshotThroughTheSocketGivesUpAfterItsTimeout(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	v.serveNBD()
	v.bare("snapshot", "create", "--socket", "nbd.sock", "first").succeeds()
	v.kill(1, 2)
	command := v.bare("snapshot", "create", "--socket", "nbd.sock", "--timeout", "1s", "second").start()
	if time.Sleep(10 * time.Second); command.running() {
		t.Errorf("it still waits, and has said %q", &command.stderr)
	}
}

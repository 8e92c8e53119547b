package process

import (
	"strings"
	"testing"
)

func TestStatusSaysHealthyToPeopleAndCurrentToScripts(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "16Mi", plainText)
	if text := v.run("status").succeeds(); strings.Count(text, " Healthy ") != 3 || !strings.Contains(text, "3 shards are healthy") {
		t.Errorf("the text is %s", text)
	}
	if s := v.summary("status"); s.CurrentShards != 3 || s.Shards[0].State != "Current" {
		t.Errorf("the JSON is %+v", s)
	}
}

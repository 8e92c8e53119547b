package engine

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func TestOnlyTheVolumesOwnEngineIsBelieved(t *testing.T) {
	id := shardserver.NewVolumeID()
	good := fmt.Sprintf(`{"volumeID":%q,"reason":"Space","words":"why","later":1}`, id)
	say := func(text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
	}
	ask := func(ctx context.Context, handler http.HandlerFunc) (Wait, error) {
		server := httptest.NewServer(handler)
		defer server.Close()
		return AskWait(ctx, server.Listener.Addr().String(), id)
	}
	if wait, err := ask(t.Context(), say(good)); err != nil || wait.Reason != volume.WaitSpace || wait.Words != "why" {
		t.Fatalf("got %+v, %v", wait, err)
	}
	impatient, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	for name, handler := range map[string]http.HandlerFunc{
		"the first release": http.NotFound,
		"another volume":    say(strings.Replace(good, id.String(), shardserver.NewVolumeID().String(), 1)),
		"no JSON":           say("<html>"),
		"too much":          say(strings.Replace(good, "why", strings.Repeat("y", maxWaitBytes), 1)),
		"a redirect": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == WaitPath {
				http.Redirect(w, r, "/elsewhere", http.StatusFound)
			} else {
				say(good)(w, r)
			}
		},
	} {
		if wait, err := ask(t.Context(), handler); err == nil {
			t.Errorf("%s gives %+v", name, wait)
		}
	}
	if wait, err := ask(impatient, func(_ http.ResponseWriter, r *http.Request) { giveUp(); <-r.Context().Done() }); err == nil {
		t.Errorf("silence gives %+v", wait)
	}
}

func TestEveryWaitHasAReasonThatAConditionAccepts(t *testing.T) {
	for reason, want := range map[volume.WaitReason]string{
		volume.WaitShards: "WaitingForShards", volume.WaitSpace: "WaitingForSpace", volume.WaitCheckpoint: "WaitingForCheckpoint",
		"": "WaitingForShards", "of a later release": "Waiting",
	} {
		if got := StatusReason(reason); got != want {
			t.Errorf("%q gives %q, want %q", reason, got, want)
		}
	}
}

// Writer serves package writer in a pod.
package main

import (
	"log"
	"log/slog"
	"net/http"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/test/e2e/writer"
)

func main() {
	log.Fatal(http.ListenAndServe(":"+writer.Port, writer.Handler(logr.FromSlogHandler(slog.Default().Handler()))))
}

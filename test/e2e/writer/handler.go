package writer

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/go-logr/logr"
)

// Port is where the writer's pod listens.
const Port = "8080"

// None stands for an empty request or answer.
type None struct{}

// A Call is one thing that a writer can be asked: the path to which Request is posted as JSON.
type Call[Request, Answer any] string

// The calls.
const (
	Retarget Call[Target, None]   = "/target"
	Start    Call[None, None]     = "/start"
	Report   Call[None, Progress] = "/progress"
	Stop     Call[None, None]     = "/stop"
	Verify   Call[[]int, Verdict] = "/verify" // from the shards with these indexes alone
)

// Handler serves one writer.
func Handler(log logr.Logger) http.Handler {
	w := &writer{log: log}
	mux := http.NewServeMux()
	Retarget.handle(mux, func(_ context.Context, target Target) (None, error) { return None{}, w.retarget(target) })
	Start.handle(mux, func(context.Context, None) (None, error) { return None{}, w.start() })
	Report.handle(mux, func(context.Context, None) (Progress, error) { return w.report(), nil })
	Stop.handle(mux, func(context.Context, None) (None, error) { return None{}, w.stop() })
	Verify.handle(mux, w.verify)
	return mux
}

func (c Call[Request, Answer]) handle(mux *http.ServeMux, serve func(context.Context, Request) (Answer, error)) {
	mux.HandleFunc("POST "+string(c), func(response http.ResponseWriter, r *http.Request) {
		var request Request
		if err := json.NewDecoder(r.Body).Decode(&request); err != nil {
			http.Error(response, err.Error(), http.StatusBadRequest)
			return
		}
		answer, err := serve(r.Context(), request)
		if err != nil {
			http.Error(response, err.Error(), http.StatusInternalServerError)
			return
		}
		_ = json.NewEncoder(response).Encode(answer) // A caller that has gone needs no answer.
	})
}

// Post sends a body to a path of the writer's, and returns the answer.
type Post func(ctx context.Context, path string, body []byte) ([]byte, error)

// Do makes the call.
func (c Call[Request, Answer]) Do(ctx context.Context, post Post, request Request) (Answer, error) {
	var answer Answer
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	if body, err = post(ctx, string(c), body); err != nil {
		return answer, err
	}
	err = json.Unmarshal(body, &answer)
	return answer, err
}

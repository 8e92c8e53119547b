package shardserver

import (
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestAHangUpIsExplainedUnlessTLSGaveAReason(t *testing.T) {
	for cause, want := range map[string]string{
		"EOF":                                "want TLS",
		"remote error: tls: bad certificate": "tls: bad certificate",
	} {
		err := fromStatus(status.Error(codes.Unavailable, `connection error: desc = "error reading server preface: `+cause+`"`))
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%s became %q", cause, err)
		}
	}
}

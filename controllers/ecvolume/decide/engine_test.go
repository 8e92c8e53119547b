package decide

import (
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestAnEnginesNewsDoesNotFlap(t *testing.T) {
	// A character is an answer, 2 s after the last: '.' no wait, '?' none, 'a' and 'A' one reason in different words,
	// and 'b' another. In the news ' ' is nothing yet.
	waits := map[rune]Obstacle{'a': {"Shards", "a"}, 'A': {"Shards", "A"}, 'b': {"Space", "b"}}
	for name, test := range map[string][2]string{
		"a wait shows at once, and clears": {"..a.......", "..aaaaaa.."},
		"stalls in a row are one wait":     {"a....a....a", "aaaaaaaaaaa"},
		"a lost answer is no news":         {".?????.a??a", ".......aaaa"},
		"a silent engine claims nothing":   {"a??????.", "aaaaaa?."},
		"nor one that was never heard":     {"??????", "     ?"},
		"reasons that alternate":           {"abababab", "aaaaabbb"},
		"words that change":                {"aAAAAAAAAAAAAAAAa", "aaaaaaaaaaaaaaaAA"},
	} {
		var (
			listener EngineListener
			news     strings.Builder
		)
		for i, answer := range test[0] {
			if at := now.Add(time.Duration(i) * 2 * time.Second); answer == '?' {
				listener.Miss(at)
			} else {
				listener.Hear(at, waits[answer])
			}
			news.WriteString(map[metav1.ConditionStatus]string{
				"": " ", metav1.ConditionTrue: ".", metav1.ConditionUnknown: "?", metav1.ConditionFalse: listener.News.Wait.Message,
			}[listener.News.Status])
		}
		if news.String() != test[1] {
			t.Errorf("%s: %q gives %q, want %q", name, test[0], &news, test[1])
		}
	}
}

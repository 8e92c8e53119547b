package shardlist

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var spellings = map[string]string{
	"a:1,b:2,[::1]:3":               "a:1,b:2,[::1]:3",
	" a:1 , b:2\tc:3\r\n\r\nd:4\n":  "a:1,b:2,c:3,d:4",
	"a:1,\nb:2,\n":                  "a:1,b:2,",
	",a:1, ,b:2":                    ",a:1,,b:2",
	`"a:1";"";'b:2'`:                "a:1,,b:2",
	"\ufeffa:1\u00a0b:2":            "a:1,b:2",
	"# one, two\ra:1 # first\nb:2#": "a:1,b:2",
}

func TestParse(t *testing.T) {
	for text, want := range spellings {
		if got, err := Parse(text); err != nil || strings.Join(got, ",") != want {
			t.Errorf("Parse(%q) = %q, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"": "no address", " ,\n,": "no address", "a:1,,b": `shard 2, "b",`, "a:1 b: 2": `shard 1, "b:",`, "a:0": "shard 0",
		"a:65536": "shard 0", "tcp://a:1": "shard 0", "a:1|b:2": "shard 0", "0=a:1": "shard 0", "\x00a:1": "shard 0",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) gave %v, want %q", text, err, want)
		}
	}
}

func TestReadFileFollowsAByteOrderMark(t *testing.T) {
	for _, content := range []string{"\xef\xbb\xbfa:1", "\xff\xfea\x00:\x001\x00\r\x00\n\x00", "\xfe\xff\x00a\x00:\x001"} {
		path := filepath.Join(t.TempDir(), "shards")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadFile(path); err != nil || !slices.Equal(got, List{"a:1"}) {
			t.Errorf("%q gave %q, %v", content, got, err)
		}
	}
	if _, err := ReadFile("/dev/zero"); err == nil || !strings.Contains(err.Error(), "longer than") {
		t.Errorf("an endless file gave %v", err)
	}
}

func TestReadings(t *testing.T) {
	for given, want := range map[string]string{
		"a,b,c": "a,b,c", "a,b,": "a,b, a,b", "a,": "a,", "a": "a", "a b c": "a,b,c", "a,b c": "a,b,c",
		"a,b a,b": "a,b", "a,b,c ,b,d": ",b,d", "a,b c,d": "c,d a,b,c,d", "a,b c,d,": "c,d, a,b,c,d, c,d a,b,c,d",
	} {
		var lists []List
		for list := range strings.FieldsSeq(given) {
			lists = append(lists, strings.Split(list, ","))
		}
		var got []string
		for _, reading := range Readings(lists) {
			got = append(got, strings.Join(reading, ","))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q reads as %q, want %q", given, got, want)
		}
	}
}

func TestAliases(t *testing.T) {
	for other, alias := range map[string]bool{
		"localhost:7420": true, ":7420": true, "0.0.0.0:7420": true, "[::ffff:127.0.0.1]:7420": true, "127.0.0.1:07420": true,
		"localhost:7421": false, "127.0.0.2:7420": false, "": false,
	} {
		if err := (List{"127.0.0.1:7420", "", other}).RefuseAliases(t.Context()); (err != nil) != alias {
			t.Errorf("%q gave %v", other, err)
		}
	}
}

// FuzzList checks that a list reads back from its plain form, and that no reading moves a shard.
func FuzzList(f *testing.F) {
	for text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		list, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(strings.Join(list, ",")); err != nil || !slices.Equal(again, list) {
			t.Fatalf("%q reads back as %q, %v", list, again, err)
		}
		for _, reading := range Readings([]List{list, list}) {
			if !slices.Equal(reading, list[:len(reading)]) || strings.Join(list[len(reading):], "") != "" {
				t.Fatalf("%q reads as %q", list, reading)
			}
		}
	})
}

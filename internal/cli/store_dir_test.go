package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAStoreRefusesWhatWouldMisplaceOrExposeABackup(t *testing.T) {
	for want, files := range map[string]map[string]string{
		"<nil>":               {"URL": "\ufeffs3://bucket/prefix\r\n", "AWS_REGION": "north\n", "..data": ""},
		"has no URL":          {},
		`"key" is no setting`: {"URL": "s3://bucket", "key": "5a"},
		"s3://BUCKET/PREFIX":  {"URL": "file:///dev/shm"},
		"has more than":       {"URL": strings.Repeat("a", longestSetting+1)},
	} {
		dir := t.TempDir()
		for name, content := range files {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		settings, err := readStoreDir(dir)
		if !strings.Contains(fmt.Sprint(err), want) || err == nil && (settings.url != "s3://bucket/prefix" || settings.s3.Region != "north" || settings.keyFile != "") {
			t.Errorf("want %s, got %+v and %v", want, settings, err)
		}
	}
}

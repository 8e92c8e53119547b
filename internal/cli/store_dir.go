package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

const (
	storeDirFlag = "store-dir"

	urlSetting = "URL"
	keySetting = "KEY"
	// caSetting holds the certificates themselves, where the variable names their file.
	caSetting = "AWS_CA_BUNDLE"

	longestSetting = 16 << 10
)

type storeSettings struct {
	url, keyFile string
	s3           store.S3Options
}

// readStoreDir reads a file for each setting, as a mounted Secret has them. It refuses any other file, so that a
// mistyped KEY does not turn encryption off.
func readStoreDir(dir string) (settings storeSettings, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return settings, err
	}
	var known []string
	get := func(name string) string {
		known = append(known, name)
		path := filepath.Join(dir, name)
		switch {
		case !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return e.Name() == name }):
			return ""
		case name == keySetting || name == caSetting:
			return path
		}
		value, readErr := readSetting(path)
		err = cmp.Or(err, readErr)
		return value
	}
	settings = storeSettings{get(urlSetting), get(keySetting), store.S3From(get)}
	for _, entry := range entries {
		if name := entry.Name(); !strings.HasPrefix(name, "..") && !slices.Contains(known, name) { // the kubelet's own begin so
			return settings, fmt.Errorf("%q is no setting; they are %s", name, strings.Join(known, ", "))
		}
	}
	switch {
	case err != nil:
	case settings.url == "":
		err = errors.New("it does not exist, or has no URL")
	case !strings.HasPrefix(settings.url, "s3://"):
		// A pod's own files end with it.
		err = errors.New("its URL must be of the form s3://BUCKET/PREFIX")
	}
	return settings, err
}

func readSetting(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, longestSetting+1))
	if len(text) > longestSetting {
		return "", fmt.Errorf("%s has more than %d bytes", filepath.Base(path), longestSetting)
	}
	return strings.TrimSpace(strings.TrimPrefix(string(text), "\ufeff")), err
}

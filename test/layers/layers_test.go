// Package layers checks that imports point down.
package layers

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const (
	module = "github.com/ecvolume/ecvolume/"
	root   = "../.."
)

// A package may import those of lower rows, and those of its own tree.
var (
	controlPlane = [][]string{
		{"cmd/ecvolume-operator", "cmd/kubectl-ecvolume"},
		{"controllers", "internal/kube/plugin"},
		{"internal/kube/csi"},
		{"api", "internal/kube/names", "internal/kube/storage"},
	}
	dataPlane = [][]string{
		{"cmd/ecvolume"},
		{"internal/cli"},
		{"internal/frontend/nbd", "internal/frontend/blockdev", "internal/metrics"},
		{"internal/engine/volume", "internal/engine/repair", "internal/engine/backup"},
		{"internal/engine/catalog"},
		{"internal/engine/ledger"},
		{"internal/engine/shardset"},
		{"internal/engine/lineage"},
		{"internal/engine/wire"},
		{"pkg/shardserver"},
		{"pkg/mdscode"},
		{"pkg/simdgf"},
		{"internal/base"},
	}
	layers = slices.Concat(controlPlane, dataPlane)
)

func place(pkg string) (row int, tree string) {
	for row, trees := range layers {
		for _, tree := range trees {
			if pkg == tree || strings.HasPrefix(pkg, tree+"/") {
				return row, tree
			}
		}
	}
	return -1, ""
}

// imports maps the product's source files, for every platform, to their imports.
func imports(t *testing.T) map[string][]string {
	found := map[string][]string{}
	err := filepath.WalkDir(root, func(file string, entry fs.DirEntry, err error) error {
		if err != nil || file == root {
			return err
		}
		name := strings.TrimPrefix(file, root+"/")
		if entry.IsDir() && (name == "hack" || name == "test" || entry.Name() == "testdata" || entry.Name()[0] == '.') {
			return fs.SkipDir
		}
		if path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		parsed, err := parser.ParseFile(token.NewFileSet(), file, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		found[name] = nil
		for _, spec := range parsed.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value) // the parser has checked it
			found[name] = append(found[name], imported)
		}
		return nil
	})
	if err != nil || len(found) == 0 {
		t.Fatalf("found %d files: %v", len(found), err)
	}
	return found
}

func TestImportsPointDown(t *testing.T) {
	for file, imported := range imports(t) {
		row, tree := place(path.Dir(file))
		if row < 0 {
			t.Errorf("%s is in no layer: add its package to this test", file)
		}
		for _, target := range imported {
			if target, ours := strings.CutPrefix(target, module); ours {
				if targetRow, targetTree := place(target); targetRow <= row && targetTree != tree {
					t.Errorf("%s imports %s, which is not below it", file, target)
				}
			}
		}
	}
}

func TestTheDataPlaneHasNoKubernetesClient(t *testing.T) {
	var packages []string
	for file := range imports(t) {
		if row, _ := place(path.Dir(file)); row >= len(controlPlane) {
			packages = append(packages, module+path.Dir(file))
		}
	}
	output, err := exec.Command("go", append([]string{"list", "-deps"}, packages...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for dependency := range strings.FieldsSeq(string(output)) {
		for _, banned := range []string{"k8s.io/api/", "k8s.io/client-go", "k8s.io/cli-runtime", "sigs.k8s.io/controller-runtime"} {
			if strings.HasPrefix(dependency, banned) {
				t.Errorf("the data plane depends on %s", dependency)
			}
		}
	}
}

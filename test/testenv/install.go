package testenv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// OperatorNamespace is where Install puts the operator.
const OperatorNamespace = "ecvolume-system"

// Install applies config/default, waits until its policies hold, and returns the operator's account.
func (e *Env) Install(ctx context.Context) (*envtest.AuthenticatedUser, error) {
	if err := DependOn("config"); err != nil {
		return nil, err
	}
	admin, err := e.AddUser(envtest.User{Name: "installer", Groups: []string{"system:masters"}}, nil)
	if err != nil {
		return nil, err
	}
	kubectl, err := admin.Kubectl()
	if err != nil {
		return nil, err
	}
	if _, stderr, err := kubectl.Run("apply", "--cache-dir=", "--kustomize", Path("config/default")); err != nil {
		complaint, _ := io.ReadAll(stderr)
		return nil, fmt.Errorf("%w: %s", err, complaint)
	}
	operator, err := e.AddUser(envtest.User{Name: "system:serviceaccount:" + OperatorNamespace + ":ecvolume-operator"}, &rest.Config{QPS: -1})
	if err != nil {
		return nil, err
	}
	return operator, AwaitPolicies(ctx, operator.Config())
}

// AwaitPolicies waits for the API server to take up the operator's admission policies, which it does a second or so late.
// The one that it tries is the last to be applied.
func AwaitPolicies(ctx context.Context, operator *rest.Config) error {
	api, err := client.New(operator, client.Options{})
	if err != nil {
		return err
	}
	var answer error
	err = wait.PollUntilContextTimeout(ctx, 100*time.Millisecond, time.Minute, true, func(ctx context.Context) (bool, error) {
		answer = api.Create(ctx, &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: "probe", Labels: map[string]string{
				names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.ShardComponent,
			}},
			Spec: corev1.PodSpec{Containers: []corev1.Container{{Name: "probe", Image: "probe"}}},
		}, client.DryRunAll)
		return answer != nil && strings.Contains(answer.Error(), "may have no API token"), nil
	})
	if err != nil {
		return fmt.Errorf("waiting for the policies: %w", errors.Join(err, answer))
	}
	return nil
}

// DependOn has go test's cache notice changes to directories of the repository that only other programs read.
func DependOn(directories ...string) (err error) {
	for _, directory := range directories {
		err = errors.Join(err, filepath.WalkDir(Path(directory), func(file string, _ fs.DirEntry, err error) error {
			if err == nil {
				_, err = os.Stat(file)
			}
			return err
		}))
	}
	return err
}

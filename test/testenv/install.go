package testenv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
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
	return operator, e.AwaitPolicies(ctx)
}

// AwaitPolicies waits until the admission policies that exist are in force, which is a second or so after their creation.
// It makes one more, that refuses a ConfigMap: the API server takes them up in order.
func (e *Env) AwaitPolicies(ctx context.Context) error {
	last := metav1.ObjectMeta{Name: "last-" + rand.String(10)}
	err := errors.Join(
		e.Client.Create(ctx, &admissionv1.ValidatingAdmissionPolicy{ObjectMeta: last, Spec: admissionv1.ValidatingAdmissionPolicySpec{
			MatchConstraints: &admissionv1.MatchResources{ResourceRules: []admissionv1.NamedRuleWithOperations{{
				ResourceNames: []string{last.Name},
				RuleWithOperations: admissionv1.RuleWithOperations{
					Operations: []admissionv1.OperationType{admissionv1.Create},
					Rule:       admissionv1.Rule{APIGroups: []string{""}, APIVersions: []string{"v1"}, Resources: []string{"configmaps"}},
				},
			}}},
			Validations: []admissionv1.Validation{{Expression: "false"}},
		}}),
		e.Client.Create(ctx, &admissionv1.ValidatingAdmissionPolicyBinding{ObjectMeta: last, Spec: admissionv1.ValidatingAdmissionPolicyBindingSpec{
			PolicyName: last.Name, ValidationActions: []admissionv1.ValidationAction{admissionv1.Deny},
		}}))
	if err != nil {
		return err
	}
	return wait.PollUntilContextTimeout(ctx, 100*time.Millisecond, time.Minute, true, func(ctx context.Context) (bool, error) {
		probe := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: last.Name}}
		return apierrors.IsInvalid(e.Client.Create(ctx, probe, client.DryRunAll)), nil
	})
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

package ecvolume_test

import (
	"context"
	"errors"
	"net/http"
	"path"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"k8s.io/client-go/rest"
	clocktesting "k8s.io/utils/clock/testing"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/ecvolume/ecvolume/controllers/backup"
	"github.com/ecvolume/ecvolume/controllers/ecvolume"
	"github.com/ecvolume/ecvolume/controllers/fill"
	"github.com/ecvolume/ecvolume/controllers/schedule"
	"github.com/ecvolume/ecvolume/controllers/snapshot"
	"github.com/ecvolume/ecvolume/test/testenv"
)

const operatorNamespace = testenv.OperatorNamespace

var (
	env *testenv.Env
	// operatorUser has only the rights that config/ gives the operator.
	operatorUser *envtest.AuthenticatedUser
	// gatesStuck fails the operator's changes to readiness gates.
	gatesStuck atomic.Bool
	// calendar is the time that schedules go by.
	calendar = clocktesting.NewFakePassiveClock(time.Time{})
)

func TestController(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	SetDefaultEventuallyPollingInterval(100 * time.Millisecond)
	SetDefaultConsistentlyDuration(1500 * time.Millisecond)
	SetDefaultConsistentlyPollingInterval(100 * time.Millisecond)
	RunSpecs(t, "ECVolume controller")
}

var _ = BeforeSuite(func() {
	ctrl.SetLogger(GinkgoLogr)
	startAPIServer(Default, func(stop func()) { DeferCleanup(stop) })
})

func startAPIServer(g Gomega, cleanUp func(func())) {
	var err error
	env, err = testenv.Start()
	g.Expect(err).NotTo(HaveOccurred())
	cleanUp(func() { g.Expect(env.Stop()).To(Succeed()) })

	operatorUser, err = env.Install(context.Background())
	g.Expect(err).NotTo(HaveOccurred())
}

// operator is the controller, running in this process.
type operator struct {
	stop func()
	// writes counts its requests that are neither reads nor dry runs, and secretChecks its dry runs on Secrets.
	writes, secretChecks atomic.Int64
}

type roundTripper func(*http.Request) (*http.Response, error)

func (r roundTripper) RoundTrip(request *http.Request) (*http.Response, error) { return r(request) }

func startOperator(image string, changes ...func(*ecvolume.Options)) *operator {
	o := &operator{}
	restConfig := rest.CopyConfig(operatorUser.Config())
	restConfig.Wrap(func(next http.RoundTripper) http.RoundTripper {
		return roundTripper(func(request *http.Request) (*http.Response, error) {
			switch dryRun := request.URL.Query().Has("dryRun"); {
			case dryRun && strings.Contains(request.URL.Path, "/secrets/"):
				o.secretChecks.Add(1)
			case !dryRun && request.Method != http.MethodGet:
				o.writes.Add(1)
			}
			if gatesStuck.Load() && request.Method == http.MethodPatch && strings.Contains(request.URL.Path, "/pods/") && path.Base(request.URL.Path) == "status" {
				return nil, errors.New("the gates are stuck")
			}
			return next.RoundTrip(request)
		})
	})
	mgr, err := ctrl.NewManager(restConfig, ctrl.Options{
		Cache:      ecvolume.CacheOptions(operatorNamespace),
		Metrics:    metrics.Options{BindAddress: "0"},
		Controller: config.Controller{SkipNameValidation: new(true)},
	})
	Expect(err).NotTo(HaveOccurred())
	ctx, cancel := context.WithCancel(context.Background())
	options := ecvolume.Options{Namespace: operatorNamespace, Image: image, MaxRepairs: 1, MaxScrubs: 1}
	for _, change := range changes {
		change(&options)
	}
	Expect(ecvolume.Setup(ctx, mgr, options)).To(Succeed())
	Expect(errors.Join(snapshot.Setup(ctx, mgr, operatorNamespace, image), fill.Setup(mgr, image), backup.Setup(mgr, image, 1), schedule.Setup(mgr, calendar))).To(Succeed())
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer GinkgoRecover()
		Expect(mgr.Start(ctx)).To(Succeed())
	}()
	o.stop = func() { cancel(); <-done }
	return o
}

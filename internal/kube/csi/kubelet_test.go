package csi

import (
	"context"
	"os"
	"path/filepath"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"
)

var _ = Describe("The node plugin's start", func() {
	var (
		dir     kubeletDir
		overdue chan time.Time
	)
	start := func(ctx context.Context) <-chan error {
		ended := make(chan error, 1)
		go func() { ended <- serveNode(ctx, newNode("node", dir, string(dir)), overdue, GinkgoLogr) }()
		return ended
	}
	BeforeEach(func() { dir, overdue = kubeletDir(GinkgoT().TempDir()), make(chan time.Time) })

	It("fails in a directory that no kubelet has made, and makes nothing there", func(ctx SpecContext) {
		Eventually(start(ctx)).Should(Receive(MatchError(ContainSubstring("set the Helm value kubeletDir"))))
		Expect(os.ReadDir(string(dir))).To(BeEmpty())
	})

	It("fails in one that no kubelet looks at", func(ctx SpecContext) {
		Expect(os.Mkdir(dir.registry(), 0o750)).To(Succeed())
		ended := start(ctx)
		Eventually(overdue).Should(BeSent(time.Now()))
		Eventually(ended).Should(Receive(MatchError(MatchRegexp("no kubelet has found the plugin.*kubeletDir"))))
	})

	It("goes on once a kubelet has found it", func(ctx SpecContext) {
		Expect(os.Mkdir(dir.registry(), 0o750)).To(Succeed())
		running, stop := context.WithCancel(ctx)
		defer stop()
		ended, socket := start(running), filepath.Join(dir.registry(), "ecvolume.io-reg.sock")
		Eventually(socket).Should(BeAnExistingFile())
		kubelet, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
		Expect(err).NotTo(HaveOccurred())
		DeferCleanup(kubelet.Close)
		Expect(registration.NewRegistrationClient(kubelet).GetInfo(ctx, &registration.InfoRequest{}, grpc.WaitForReady(true))).
			To(HaveField("Endpoint", dir.pluginSocket()))
		overdue <- time.Now()
		stop()
		Eventually(ended).Should(Receive(Succeed()))
	})
})

var _ = DescribeTable("A path out of the plugin's sight names the directory to set", func(path string) {
	const microk8s = "/var/snap/microk8s/common/var/lib/kubelet"
	Expect(kubeletDir("/var/lib/kubelet").outOfSight(microk8s + path)).To(MatchError(HaveSuffix("mountPath) to " + microk8s)))
},
	Entry(nil, "/plugins/kubernetes.io/csi/ecvolume.io/0a1b/globalmount"),
	Entry(nil, "/plugins/kubernetes.io/csi/volumeDevices/staging/pv"),
	Entry(nil, "/pods/uid/volumes/kubernetes.io~csi/pv/mount"),
)

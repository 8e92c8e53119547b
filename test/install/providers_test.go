package install

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

func may(account string, request authorizationv1.ResourceAttributes) bool {
	return create(&authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
		User: "system:serviceaccount:" + home + ":" + account, ResourceAttributes: &request,
	}}).Status.Allowed
}

var _ = Describe("The installed pods", func() {
	var templates []corev1.PodTemplateSpec
	BeforeEach(func() {
		templates = []corev1.PodTemplateSpec{
			await(&appsv1.Deployment{ObjectMeta: named(home, "ecvolume-operator")}).Spec.Template,
			await(&appsv1.Deployment{ObjectMeta: named(home, "ecvolume-csi-controller")}).Spec.Template,
			await(&appsv1.DaemonSet{ObjectMeta: named(home, "ecvolume-csi-node")}).Spec.Template,
			await(&appsv1.DaemonSet{ObjectMeta: named(home, "ecvolume-engines")}).Spec.Template,
		}
	})

	It("are admitted where critical pods need a quota, as on GKE", func() {
		for _, template := range templates {
			Expect(env.Client.Create(ctx, podFrom(template, home), client.DryRunAll)).To(Succeed())
			elsewhere := podFrom(template, tenant)
			elsewhere.Spec.ServiceAccountName, elsewhere.Spec.DeprecatedServiceAccount = "", ""
			Expect(env.Client.Create(ctx, elsewhere, client.DryRunAll)).To(MatchError(ContainSubstring("insufficient quota to match these scopes")))
		}
	})

	It("may each use the OpenShift constraints that they ask for, and only at home", func() {
		use := func(namespace, constraints string) authorizationv1.ResourceAttributes {
			return authorizationv1.ResourceAttributes{
				Verb: "use", Group: "security.openshift.io", Resource: "securitycontextconstraints", Name: constraints, Namespace: namespace,
			}
		}
		for _, template := range templates {
			account, constraints := template.Spec.ServiceAccountName, template.Annotations["openshift.io/required-scc"]
			Expect(may(account, use(home, constraints))).To(BeTrue(), account)
			Expect(may(account, use(tenant, constraints))).To(BeFalse(), account)
			Expect(may(account, use(home, "privileged"))).To(Equal(template.Spec.Containers[0].SecurityContext.Privileged != nil), account)
		}
	})
})

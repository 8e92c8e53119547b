package plugin

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// awaitCondition reads an object until one of its conditions is true, and says what it waits for. It gives up at a failure.
// Earlier conditions only explain the wait.
func (c *cluster) awaitCondition(cmd *cobra.Command, object client.Object, conditions *[]metav1.Condition, kind string, earlier ...string) error {
	for said := ""; ; {
		condition := cmp.Or(meta.FindStatusCondition(*conditions, kind), &metav1.Condition{})
		for _, kind := range earlier {
			if meta.IsStatusConditionFalse(*conditions, kind) && condition.Status != metav1.ConditionTrue {
				condition = meta.FindStatusCondition(*conditions, kind)
			}
		}
		switch {
		case condition.Status == metav1.ConditionTrue:
			return nil
		case condition.Reason == v1alpha1.ReasonFailed || condition.Reason == v1alpha1.ReasonCopyFailed:
			return fmt.Errorf("%s is not done, and the operator tries on until it is deleted: %s", object.GetName(), condition.Message)
		case condition.Message != said:
			said = condition.Message
			cmd.PrintErrln(said)
		}
		if err := pause.For(cmd.Context(), pollInterval/2); err != nil {
			return fmt.Errorf("%w; the operator goes on with %s", err, object.GetName())
		}
		if err := c.Get(cmd.Context(), client.ObjectKeyFromObject(object), object); err != nil {
			return err
		}
	}
}

// awaitDeletion deletes an object, and says what that waits for until it is gone.
func (c *cluster) awaitDeletion(cmd *cobra.Command, object client.Object, conditions *[]metav1.Condition) error {
	err := c.Delete(cmd.Context(), object, client.Preconditions{UID: new(object.GetUID())})
	message := func() string {
		return cmp.Or(meta.FindStatusCondition(*conditions, v1alpha1.ConditionReady), &metav1.Condition{}).Message
	}
	for said := message(); err == nil; err = c.Get(cmd.Context(), client.ObjectKeyFromObject(object), object) {
		if message() != said {
			said = message()
			cmd.PrintErrln(said)
		}
		if err := pause.For(cmd.Context(), pollInterval/2); err != nil {
			return fmt.Errorf("%w; the operator goes on deleting %s", err, object.GetName())
		}
	}
	return client.IgnoreNotFound(err)
}

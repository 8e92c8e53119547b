package app

import (
	"context"
	"errors"

	ctrl "sigs.k8s.io/controller-runtime"

	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/claim"
	"github.com/ecvolume/ecvolume/controllers/ecvolume"
)

func addControllers(ctx context.Context, mgr ctrl.Manager, s settings) error {
	return errors.Join(
		ecvolume.Setup(ctx, mgr, s.Options),
		attachment.Setup(ctx, mgr, attachment.Options{Namespace: s.Namespace, Image: s.Image}),
		claim.Setup(mgr),
	)
}

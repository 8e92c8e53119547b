package app

import (
	"context"
	"errors"

	"k8s.io/utils/clock"
	ctrl "sigs.k8s.io/controller-runtime"

	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/backup"
	"github.com/ecvolume/ecvolume/controllers/claim"
	"github.com/ecvolume/ecvolume/controllers/ecvolume"
	"github.com/ecvolume/ecvolume/controllers/failover"
	"github.com/ecvolume/ecvolume/controllers/fill"
	"github.com/ecvolume/ecvolume/controllers/schedule"
	"github.com/ecvolume/ecvolume/controllers/snapshot"
)

func addControllers(ctx context.Context, mgr ctrl.Manager, s settings) error {
	return errors.Join(
		ecvolume.Setup(ctx, mgr, s.Options),
		attachment.Setup(ctx, mgr, attachment.Options{Namespace: s.Namespace}),
		failover.Setup(mgr),
		claim.Setup(mgr),
		snapshot.Setup(ctx, mgr, s.Namespace, s.Image),
		fill.Setup(mgr, s.Image),
		backup.Setup(mgr, s.Image, s.maxBackups),
		schedule.Setup(mgr, clock.RealClock{}),
	)
}

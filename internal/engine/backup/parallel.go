package backup

import (
	"context"

	"golang.org/x/sync/errgroup"
)

// requests is how many objects are worked on at once, as far as memory allows.
const requests = 16

// inParallel runs the tasks that plan starts, and returns the first error. After
// one, or once the context ends, start returns false and plan should return.
func inParallel(ctx context.Context, plan func(ctx context.Context, start func(task func() error) bool) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(1 + requests)
	group.Go(func() error {
		err := plan(ctx, func(task func() error) bool {
			if ctx.Err() != nil {
				return false
			}
			group.Go(task)
			return true
		})
		if err != nil {
			return err
		}
		return context.Cause(ctx) // so that a plan that was cut short is never a success
	})
	return group.Wait()
}

// forEach runs a task for each item, in parallel.
func forEach[T any](ctx context.Context, items []T, task func(ctx context.Context, i int, item T) error) error {
	return inParallel(ctx, func(ctx context.Context, start func(func() error) bool) error {
		for i, item := range items {
			if !start(func() error { return task(ctx, i, item) }) {
				break
			}
		}
		return nil
	})
}

package schedule

import (
	"errors"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // the image has no zones

	"github.com/robfig/cron/v3"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// A calendar says when a schedule's runs are due.
type calendar struct {
	times cron.Schedule
	zone  *time.Location
}

func calendarOf(spec *v1alpha1.ECScheduleSpec, now time.Time) (c calendar, err error) {
	if c.zone, err = time.LoadLocation(spec.TimeZone); err != nil || c.zone == time.Local {
		return c, fmt.Errorf("timeZone: %q is not a name such as Europe/Paris", spec.TimeZone)
	}
	if c.times, err = cron.ParseStandard(strings.TrimSpace(spec.Schedule)); err != nil {
		return c, fmt.Errorf("schedule: %w", err)
	}
	if c.next(now).IsZero() {
		return c, errors.New("schedule: there is no such day in the next five years")
	}
	return c, nil
}

func (c calendar) next(after time.Time) time.Time { return c.times.Next(after.In(c.zone)) }

// latest returns the last run that is due after one time and by another, or the zero time. Only that one is made up for.
func (c calendar) latest(after, now time.Time) (due time.Time) {
	isDue := func(t time.Time) bool { return !t.IsZero() && !t.After(now) }
	// Halving spares a step for each of a year's minutes.
	for isDue(c.next(after)) {
		due = c.next(after)
		if middle := due.Add(now.Sub(due) / 2); isDue(c.next(middle)) {
			after = middle
		} else {
			after = due
		}
	}
	return due
}

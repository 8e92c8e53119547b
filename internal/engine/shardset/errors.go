package shardset

import (
	"errors"
	"fmt"
	"strings"
)

var (
	// ErrFormatted means that the shards hold a volume already.
	ErrFormatted = errors.New("the volume is already formatted")
	// ErrNotFormatted means that the shards hold no volume.
	ErrNotFormatted = errors.New("the shards hold no volume: format them first")
	// ErrLost means that every shard answered, and too few have the data.
	ErrLost = errors.New("too few shards have an intact block")
	// ErrLacksBlock is one shard's reason in an UnavailableError.
	ErrLacksBlock = errors.New("its block is missing or damaged")
)

// An UnavailableError means that something cannot be done until shards come back. It is worth trying again.
type UnavailableError struct {
	// Need says what is missing, such as "writing needs 5 shards".
	Need string
	// Reasons says, by index, why a shard cannot be used.
	Reasons Results

	addresses  []string
	conclusive bool
}

// Unavailable returns an UnavailableError.
func (s *Set) Unavailable(reasons Results, format string, args ...any) error {
	err := &UnavailableError{Need: fmt.Sprintf(format, args...), Reasons: reasons}
	for i := range reasons {
		err.addresses = append(err.addresses, s.link(i).address)
	}
	return err
}

func (e *UnavailableError) Error() string {
	parts := []string{e.Need}
	for i, reason := range e.Reasons {
		if reason != nil {
			parts = append(parts, fmt.Sprintf("%s: %v", describe(i, e.addresses[i]), reason))
		}
	}
	return strings.Join(parts, "; ")
}

func describe(index int, address string) string {
	if address == "" {
		return fmt.Sprintf("shard %d", index)
	}
	return fmt.Sprintf("shard %d (%s)", index, address)
}

// IsUnavailable reports whether err is an UnavailableError.
func IsUnavailable(err error) bool {
	_, ok := errors.AsType[*UnavailableError](err)
	return ok
}

package command

import (
	"context"
	"time"
)

// Abandonable runs work that may block where no context reaches, such as on a
// pipe that nobody reads. If work outlasts ctx by grace it is left behind, and
// the command should then exit.
func Abandonable(ctx context.Context, grace time.Duration, work func() error) error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-result:
		return err
	case <-time.After(grace):
		return ctx.Err()
	}
}

package program

import (
	"os"
	"os/signal"
	"slices"
	"syscall"
)

// stopSignals ask a command to end in good order.
func stopSignals() []os.Signal {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // catching it would undo nohup
		signals = append(signals, syscall.SIGHUP)
	}
	return signals
}

// crashSignals are the others that end a Go program when they are sent to it. It prints its stacks first.
var crashSignals = []os.Signal{
	syscall.SIGQUIT, syscall.SIGABRT, syscall.SIGILL, syscall.SIGTRAP, syscall.SIGSYS, syscall.SIGBUS, syscall.SIGFPE, syscall.SIGSEGV,
}

// OnFatalSignal calls cleanUp as soon as a signal comes that will end a program
// under Run, until cancel is called. A deferred call would be skipped by a
// crash signal, or by a second stop signal.
func OnFatalSignal(cleanUp func()) (cancel func()) {
	fatal, brokenPipe := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(fatal, append(stopSignals(), crashSignals...)...)
	// While this is caught, a write to a closed standard error fails instead of killing.
	signal.Notify(brokenPipe, syscall.SIGPIPE)
	cancelled, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		defer signal.Stop(brokenPipe)
		select {
		case <-cancelled:
			signal.Stop(fatal)
		case caught := <-fatal:
			cleanUp()
			signal.Stop(fatal)
			if number, ok := caught.(syscall.Signal); ok && slices.Contains(crashSignals, caught) {
				_ = syscall.Kill(os.Getpid(), number)
			}
		}
	}()
	return func() {
		close(cancelled)
		<-done
	}
}

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/anchorgate/anchorgate/internal/sim/load"
)

// trial is to a row what testing.T is to a test: a failure ends the row at
// once, and what was set up is taken down. Only the row's goroutine may fail it.
type trial struct {
	options
	ctx      context.Context
	dir, row string
	report   *report
	cleanups []func()
}

type failure struct{ error }

func (t *trial) Helper()                        {}
func (t *trial) Cleanup(f func())               { t.cleanups = append(t.cleanups, f) }
func (t *trial) Fatal(what ...any)              { panic(failure{errors.New(fmt.Sprint(what...))}) }
func (t *trial) Fatalf(format string, a ...any) { t.Fatal(fmt.Sprintf(format, a...)) }
func (t *trial) Skipf(format string, a ...any)  { t.Fatalf(format, a...) }

func (t *trial) TempDir() string {
	dir, err := os.MkdirTemp(t.dir, "")
	t.must(err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// must also ends the row after an interrupt.
func (t *trial) must(err error) {
	if err = cmp.Or(context.Cause(t.ctx), err); err != nil {
		t.Fatal(err)
	}
}

// mustAll expects every procedure of a run to have succeeded.
func (t *trial) mustAll(what string, result load.Result) {
	t.must(nil)
	if result.Failed() > 0 {
		t.Fatalf("%s: %d of %d failed: %v", what, result.Failed(), result.Started, result.Failures)
	}
}

func (t *trial) try(f func(*trial)) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	t.apart(func() { f(t) })
	return nil
}

// apart takes down what f has set up as soon as it returns.
func (t *trial) apart(f func()) {
	outer := t.cleanups
	t.cleanups = nil
	defer func() {
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
		t.cleanups = outer
	}()
	f()
}

// inTurn runs each side, apart, and starts with another in each round.
func (t *trial) inTurn(round int, sides ...func()) {
	for i := range sides {
		t.apart(sides[(round+i)%len(sides)])
	}
}

// count scales a number of connections.
func (t *trial) count(n int) int { return max(4, int(float64(n)*t.scale)) }

// engineOr gives the engine to run, where a row would choose this one.
func (t *trial) engineOr(own string) string { return cmp.Or(t.engine, own) }

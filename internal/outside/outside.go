// Package outside lets tests use what this project did not write: other
// programs as clients and judges, and other people's captures.
package outside

import (
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// T is the part of testing.TB that is needed here, so that a benchmark program can stand in for a test.
type T interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Fatal(...any)
	Fatalf(string, ...any)
	Skipf(string, ...any)
}

// Patience is how long another program is given for what should happen at once, on a busy machine.
const Patience = 30 * time.Second

// Await waits for a condition.
func Await(t T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %s in vain for: %s", Patience, what)
		}
	}
}

// Unavailable skips a test, or fails it where ANCHORGATE_INTEROP=require says that nothing may be missing.
func Unavailable(t T, format string, arguments ...any) {
	t.Helper()
	if os.Getenv("ANCHORGATE_INTEROP") == "require" {
		t.Fatalf(format, arguments...)
	}
	t.Skipf(format, arguments...)
}

// Needs asks for programs, by name or by absolute path.
func Needs(t T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Unavailable(t, "needs %s, which is not installed", program)
		}
	}
}

// NeedsRoot asks for the privileges to make network namespaces and devices.
func NeedsRoot(t T) {
	t.Helper()
	if os.Geteuid() != 0 {
		Unavailable(t, "needs root, to make network namespaces")
	}
}

// Capture gives the path of a file in the folder that ANCHORGATE_CAPTURES names. Without it the test is skipped.
func Capture(t T, name string) string {
	t.Helper()
	dir := os.Getenv("ANCHORGATE_CAPTURES")
	if dir == "" {
		t.Skipf("needs %s in a folder named by ANCHORGATE_CAPTURES", name)
	}
	return filepath.Join(dir, name)
}

// Package outside lets tests use what this project did not write: other
// programs as clients and judges, and other people's captures.
package outside

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Unavailable skips a test, or fails it where ANCHORGATE_INTEROP=require says that nothing may be missing.
func Unavailable(t testing.TB, format string, arguments ...any) {
	t.Helper()
	if os.Getenv("ANCHORGATE_INTEROP") == "require" {
		t.Fatalf(format, arguments...)
	}
	t.Skipf(format, arguments...)
}

// Needs asks for programs, by name or by absolute path.
func Needs(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Unavailable(t, "needs %s, which is not installed", program)
		}
	}
}

// NeedsRoot asks for the privileges to make network namespaces and devices.
func NeedsRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Unavailable(t, "needs root, to make network namespaces")
	}
}

// Capture gives the path of a file in the folder that ANCHORGATE_CAPTURES names. Without it the test is skipped.
func Capture(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("ANCHORGATE_CAPTURES")
	if dir == "" {
		t.Skipf("needs %s in a folder named by ANCHORGATE_CAPTURES", name)
	}
	return filepath.Join(dir, name)
}

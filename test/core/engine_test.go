package core_test

import (
	"io"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
)

func TestLabSaysWhyItRunsTheGoEngine(t *testing.T) {
	l := labtest.New(t)
	pgw := l.PGW()
	labtest.Eventually(t, "the log to name the engine", func() bool { return strings.Contains(pgw.Log(), `engine=go reason="a capture`) })
	labtest.Must(t, pgw.Stop())
	pgw.Rewrite("userplane: {engine: ebpf}")
	node, err := l.Start(labtest.Context(t), pgw.File, io.Discard)
	if err == nil {
		labtest.Must(t, node.Stop())
	}
	if err == nil || !strings.Contains(err.Error(), "userplane.engine is ebpf, which cannot run: ") {
		t.Errorf("got %v, want the reason why eBPF cannot run", err)
	}
}

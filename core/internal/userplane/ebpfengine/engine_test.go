package ebpfengine

import (
	"errors"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/outside/netspace"
)

var testPort = userplane.Port{Encapsulation: userplane.GTPU, Address: netip.MustParseAddrPort("192.0.2.1:2152")}

// startIn starts an engine in a namespace that has testPort's address.
func startIn(t testing.TB, space *netspace.Space, options userplane.Options, maxRoutes int, port userplane.Port) (e *Engine) {
	t.Helper()
	space.IP("address replace " + testPort.Address.Addr().String() + " dev lo")
	space.Do(func() (err error) {
		if e, err = New(options, Config{MaxRoutes: maxRoutes, Log: slog.Default()}); err != nil {
			return err
		}
		t.Cleanup(func() { _ = e.Close() })
		return e.Open(port)
	})
	return e
}

// needsEBPF skips a test where the kernel has no eBPF for us. That it refuses the programs is a failure.
func needsEBPF(t testing.TB) {
	t.Helper()
	e := startIn(t, netspace.New(t), userplane.Options{}, 1, testPort)
	var refused *ebpf.VerifierError
	if err := errors.Join(e.Status(), e.Close()); errors.As(err, &refused) {
		t.Fatalf("%-30v", refused)
	} else if err != nil {
		outside.Unavailable(t, "needs eBPF: %v", err)
	}
}

package strongswan

import (
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/anchorgate/anchorgate/core"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside/netspace"
)

// daemon starts a program whose output goes to NAME.log. It must end well, at stop or with the test.
func (n *network) daemon(in *netspace.Space, name string, command *exec.Cmd) (stop func()) {
	t := n.t
	t.Helper()
	daemon := in.Daemon(n.path(name+".log"), command)
	stop = sync.OnceFunc(func() {
		if err := daemon.Stop(); err != nil {
			t.Errorf("%s ended with: %v", name, err)
		}
		text := daemon.Log()
		if strings.Contains(text, "DATA RACE") || strings.Contains(text, "panic") {
			t.Errorf("%s has had a race or a panic", name)
		}
		showOnFailure(t, name, text)
	})
	t.Cleanup(stop)
	return stop
}

func showOnFailure(t *testing.T, name, log string) {
	if t.Failed() {
		t.Logf("log of %s:\n%s", name, log[max(0, len(log)-8<<10):])
	}
}

// gateway is a running "gateway run".
type gateway struct {
	network     *network
	space       *netspace.Space
	config, web string
	stop        func()
}

func (n *network) runGateway(in *netspace.Space, name, web string) *gateway {
	n.t.Helper()
	g := &gateway{network: n, space: in, config: n.path(name + ".yaml"), web: web}
	g.stop = n.daemon(in, name, g.command("run"))
	return g
}

func (g *gateway) command(arguments ...string) *exec.Cmd {
	command := exec.Command(built+"/gateway", append(arguments, "-c", g.config)...)
	command.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	return command
}

func (g *gateway) awaitReady() {
	labtest.Eventually(g.network.t, "/readyz of "+g.config, func() bool { return g.space.Serves("http://" + g.web + "/readyz") })
}

// session is a row of "gateway sessions --json".
type session struct {
	IMSI       string `json:"imsi"`
	APN        string `json:"apn"`
	IPv4       string `json:"ipv4"`
	IPv6       string `json:"ipv6"`
	Access     string `json:"access"`
	ChargingID uint32 `json:"charging_id"`
}

func (g *gateway) list(what string, into any) {
	t := g.network.t
	t.Helper()
	output, err := g.command(what, "--json").Output()
	labtest.Must(t, err)
	labtest.Must(t, json.Unmarshal(output, into))
}

func (g *gateway) sessions() (all []session) {
	g.network.t.Helper()
	g.list("sessions", &all)
	return all
}

// session waits until the gateway has exactly one.
func (g *gateway) session() session {
	g.network.t.Helper()
	var all []session
	labtest.Eventually(g.network.t, "one connection at "+g.config, func() bool { all = g.sessions(); return len(all) == 1 })
	return all[0]
}

// counters gives those that are not zero.
func (g *gateway) counters() map[string]uint64 {
	t := g.network.t
	t.Helper()
	client, err := core.NewClient(g.config)
	labtest.Must(t, err)
	all, err := client.Counters(labtest.Context(t))
	labtest.Must(t, err)
	maps.DeleteFunc(all, func(_ string, n uint64) bool { return n == 0 })
	return all
}

// killPlugin sends a plugin SIGKILL, and waits until another has taken its place.
func (g *gateway) killPlugin(name string) {
	t := g.network.t
	t.Helper()
	running := func() int {
		var plugins []struct {
			Name, State string
			PID         int
		}
		g.list("plugins", &plugins)
		for _, p := range plugins {
			if p.Name == name && p.State == "running" {
				return p.PID
			}
		}
		return 0
	}
	old := running()
	if old <= 0 {
		t.Fatalf("plugin %s is not running", name)
	}
	labtest.Must(t, syscall.Kill(old, syscall.SIGKILL))
	labtest.Eventually(t, name+" to run again", func() bool { pid := running(); return pid != 0 && pid != old })
}

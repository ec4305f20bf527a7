package main

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
)

// TestMain makes the test binary the gateway, whenever it is given a command.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-test.") {
		main()
		return
	}
	labtest.Main(m, plugins...)
}

func self(t testing.TB) string {
	path, err := os.Executable()
	labtest.Must(t, err)
	return path
}

// gateway runs a command to its end, and gives both of its outputs.
func gateway(t testing.TB, arguments ...string) (output string, succeeded bool) {
	t.Helper()
	text, err := exec.CommandContext(t.Context(), self(t), arguments...).CombinedOutput()
	if bytes.Contains(text, []byte("DATA RACE")) {
		t.Errorf("%s", text)
	}
	return string(text), err == nil
}

func list(t testing.TB, command, config string) (items []map[string]any) {
	t.Helper()
	output, _ := gateway(t, command, "-c", config, "--json")
	decoder := json.NewDecoder(strings.NewReader(output))
	decoder.UseNumber()
	if err := decoder.Decode(&items); err != nil || items == nil {
		t.Fatalf("%s printed %s", command, output)
	}
	return items
}

func contains(t testing.TB, output string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(output, want) {
			t.Errorf("%q is not in:\n%s", want, output)
		}
	}
}

// server is a `gateway run`.
type server struct {
	*exec.Cmd
	mu  sync.Mutex
	log bytes.Buffer
}

func serve(t testing.TB, config string) *server {
	t.Helper()
	s := &server{Cmd: exec.Command(self(t), "run", "-c", config)}
	s.Stderr = s
	labtest.Must(t, s.Start())
	t.Cleanup(func() {
		_ = s.Process.Signal(syscall.SIGTERM) // the test may have ended it
		_ = s.Wait()
		if t.Failed() {
			t.Log(s.logged())
		}
	})
	s.await(t, "ready")
	return s
}

func (s *server) Write(text []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(text)
}

func (s *server) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

func (s *server) await(t testing.TB, text string) {
	t.Helper()
	labtest.Eventually(t, "the log to have "+text, func() bool { return strings.Contains(s.logged(), text) })
}

func writeConfig(l *labtest.Lab, t testing.TB, name string, layers ...string) string {
	path, err := l.WriteConfig(name, layers...)
	labtest.Must(t, err)
	return path
}

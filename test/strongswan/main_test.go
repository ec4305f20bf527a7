// Package strongswan runs the real gateway binary, with the example configs, in
// network namespaces. Debian's strongSwan is the phone.
package strongswan

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/anchorgate/anchorgate/internal/outside/charon"
)

const root = "../.."

// built is the folder of the gateway binary and of the phone's SIM card.
var built string

func TestMain(m *testing.M) {
	m.Run()
	_ = os.RemoveAll(built)
}

var build = sync.OnceValue(func() (err error) {
	if built, err = os.MkdirTemp("", "strongswan"); err != nil {
		return err
	}
	// go test reuses a result until something that the test itself has read changes.
	for _, dir := range []string{"cmd", "core", "internal", "plugins", "sdk"} {
		if err := filepath.WalkDir(filepath.Join(root, dir), func(_ string, _ fs.DirEntry, err error) error { return err }); err != nil {
			return err
		}
	}
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	command := exec.Command("go", "build", "-buildvcs=false", fmt.Sprint("-race=", race), "-o", built, root+"/cmd/gateway")
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", command, err, output)
	}
	return charon.BuildCard(built + "/usim.so")
})

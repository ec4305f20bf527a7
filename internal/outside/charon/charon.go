// Package charon runs Debian's strongSwan in a network namespace, as a phone or as a gateway.
package charon

import (
	_ "embed" // for the card's source
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/outside/netspace"
)

const (
	libraryDir = "/usr/lib/ipsec"
	program    = libraryDir + "/charon"
	libraryAKA = libraryDir + "/libsimaka.so.0"
	libraryESP = libraryDir + "/plugins/libstrongswan-kernel-libipsec.so"
)

// ESP runs in charon itself, since many kernels lack it. It then always goes in UDP.
const config = `charon {
  load = %[2]s random nonce openssl aes sha1 sha2 hmac xcbc fips-prf kdf pem pkcs1 pkcs8 x509 pubkey constraints kernel-libipsec kernel-netlink socket-default vici eap-identity %[3]s
  retransmit_timeout = 1
  delete_rekeyed_delay = 1
  filelog { stderr { default = 1
                     time_format = %%T
                     time_add_ms = yes } }
  plugins { vici { socket = unix://%[1]s } }
  %[4]s
}
swanctl {
  load = random nonce openssl pem pkcs1 pkcs8 x509 pubkey
  socket = unix://%[1]s
}
`

//go:embed testdata/usim.c
var cardSource string

// Needs asks for strongSwan, and for what builds a card.
func Needs(t outside.T) {
	t.Helper()
	outside.Needs(t, program, "swanctl", "gcc", "unshare")
	for _, file := range []string{libraryAKA, libraryESP, "/usr/include/openssl/evp.h"} {
		if _, err := os.Stat(file); err != nil {
			outside.Unavailable(t, "needs libcharon-extra-plugins and libssl-dev: %v", err)
		}
	}
}

// Card is a phone's SIM. Its values are in hex.
type Card struct {
	// Library is where [BuildCard] has put it.
	Library     string
	K, OPc, SQN string
}

// BuildCard compiles the software USIM that Debian's strongSwan lacks.
func BuildCard(library string) error {
	gcc := exec.Command("gcc", "-shared", "-fPIC", "-O2", "-o", library, "-x", "c", "-", "-x", "none", "-lcrypto", libraryAKA, "-Wl,-rpath,"+libraryDir)
	gcc.Stdin = strings.NewReader(cardSource)
	if output, err := gcc.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", gcc, err, output)
	}
	return nil
}

// Charon is one IKE daemon.
type Charon struct {
	In *netspace.Space
	// Dir has swanctl.conf and the folders of credentials. Its path must be short enough for a Unix socket.
	Dir string
	// Card makes it a phone. Without one it is a gateway that relays EAP over RADIUS.
	Card *Card
	// Preferred names plugins that are loaded before the usual ones.
	Preferred string
	// Settings are added to the section "charon", and override the usual ones.
	Settings string
}

func (c *Charon) socket() string     { return filepath.Join(c.Dir, "vici") }
func (c *Charon) configFile() string { return filepath.Join(c.Dir, "strongswan.conf") }

// Command writes the daemon's config, and gives what starts it in its namespace.
func (c *Charon) Command() (*exec.Cmd, error) {
	// The path of charon's pid file is compiled in, so each gets a /run of its own.
	arguments := []string{"-m", "sh", "-c", `mount -t tmpfs none /run && exec env "$@"`, "-", "STRONGSWAN_CONF=" + c.configFile()}
	role := "eap-radius"
	if card := c.Card; card != nil {
		role = "eap-aka usim"
		arguments = append(arguments, "LD_PRELOAD="+card.Library, "USIM_K="+card.K, "USIM_OPC="+card.OPc, "USIM_SQN="+card.SQN)
	}
	err := os.WriteFile(c.configFile(), fmt.Appendf(nil, config, c.socket(), c.Preferred, role, c.Settings), 0o600)
	return exec.Command("unshare", append(arguments, program)...), err
}

// Ready reports whether the daemon takes commands.
func (c *Charon) Ready() bool {
	_, err := os.Stat(c.socket())
	return err == nil
}

// Swanctl runs a command to its end, and returns all that it printed.
func (c *Charon) Swanctl(arguments ...string) (string, error) {
	return c.In.Run("env", append([]string{"STRONGSWAN_CONF=" + c.configFile(), "SWANCTL_DIR=" + c.Dir, "swanctl"}, arguments...)...)
}

package lab

import (
	"fmt"
	"strings"

	"github.com/goccy/go-yaml"
)

// The ready-made configs. In any config, "NET." stands for the lab's first three octets.
const (
	// PGWConfig is a PDN GW whose SGi goes to [Lab.OpenDataNetwork].
	PGWConfig = `
node: {name: pgw1.epc.mnc001.mcc001.3gppnetwork.org, plmn: "001-01", handover_drain: 300ms}
apns:
  internet:
    pools: [10.45.0.0/16, "2001:db8:45::/48"]
    static: [10.145.0.0/24, "2001:db8:145::/56"]
    dns: [192.0.2.53, "2001:db8::53"]
  ims:
    pools: [10.46.0.0/16, "2001:db8:46::/48"]
    dns: [192.0.2.53, "2001:db8::53"]
    pcscf: [192.0.2.60, "2001:db8::60"]
userplane:
  sgi:
    udp: {listen: "NET.1:6080", peer: "NET.5:6080"}
plugins:
  gtp: {listen: NET.1}
`

	// EPDGConfig is an ePDG in front of that PDN GW. It needs [Lab.WriteCredentials].
	EPDGConfig = `
node: {name: epdg.epc.mnc001.mcc001.pub.3gppnetwork.org, plmn: "001-01", handover_drain: 300ms}
gateways:
  home: {address: NET.1, protocol: gtp}
rules:
  ipms:
    - {name: network-based only, when: 'access.type == "untrusted-wlan"', use: nbm}
  pdn_gw:
    - {name: own subscribers stay home, when: not subscriber.roaming, use: home}
plugins:
  epdg: {listen: NET.3, ike_port: 10500, certificate: epdg.crt, key: epdg.key}
  eap: {}
  subscribers: {file: subscribers.csv}
  gtp: {listen: NET.2}
`
)

// WriteConfig writes NAME.yaml, with its state in state/NAME. Each layer is
// merged into those before it, section by section; a null removes a key.
func (l *Lab) WriteConfig(name string, layers ...string) (path string, err error) {
	network := fmt.Sprintf("%d.%d.%d.", l.network[0], l.network[1], l.network[2])
	config := map[string]any{"node": map[string]any{"state": "state/" + name}}
	for _, layer := range layers {
		var changes map[string]any
		if err := yaml.Unmarshal([]byte(strings.ReplaceAll(layer, "NET.", network)), &changes); err != nil {
			return "", err
		}
		merge(config, changes)
	}
	text, err := yaml.Marshal(config)
	if err != nil {
		return "", err
	}
	return l.Write(name+".yaml", text)
}

func merge(into, changes map[string]any) {
	for key, value := range changes {
		section, isSection := value.(map[string]any)
		existing, wasSection := into[key].(map[string]any)
		switch {
		case value == nil:
			delete(into, key)
		case isSection && wasSection:
			merge(existing, section)
		default:
			into[key] = value
		}
	}
}

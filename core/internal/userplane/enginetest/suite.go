// Package enginetest is the behaviour that every engine must show. It drives
// an engine from outside, through real sockets.
package enginetest

import (
	"testing"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
)

// Factory makes the engine under test.
type Factory func(userplane.Options) (userplane.Engine, error)

var onLoopback = map[string]func(*rig){
	"anchor carries every inner and outer version": anchorCarriesEveryVersion,
	"relay joins ESP to GTP-U":                     relayJoinsESPToGTPU,
	"relays may share an address":                  relaysMayShareAnAddress,
	"uplink source is checked":                     uplinkSourceIsChecked,
	"relay checks the downlink's destination":      relayChecksDestination,
	"SGi over UDP hears only its peer":             sgiHearsOnlyItsPeer,
	"a flow keeps its order":                       flowKeepsItsOrder,
	"usage counts forwarded packets":               usageCountsForwardedPackets,
	"capture sees both directions":                 captureSeesBothDirections,

	"optional GTP-U header fields":            optionalGTPUFields,
	"GTP-U echo is not looked up as a tunnel": echoIsHandedUp,
	"unknown extension header":                unknownExtensionIsReported,
	"unknown tunnels are reported sparingly":  unknownTunnelsAreReportedSparingly,
	"a tunnel id works on its own port only":  tunnelIDWorksOnItsOwnPort,
	"GTP-U from a device's address":           nestedGTPUIsDropped,
	"malformed packets are counted":           malformedPacketsAreCounted,

	"IKE and keepalives share the ESP port":    ikeAndKeepalivesShareThePort,
	"replayed and damaged ESP":                 replayedAndDamagedESP,
	"the NAT mapping changes":                  natMappingChanges,
	"rekey overlaps two SAs":                   rekeyOverlapsTwoSAs,
	"sequence numbers stay within their block": sequenceStaysWithinItsBlock,

	"filters pick the bearer":                filtersPickTheBearer,
	"no bearer for the packet":               noBearerForThePacket,
	"fragments follow the first to a bearer": fragmentsFollowTheFirst,
	"rates are policed":                      ratesArePoliced,
	"DSCP follows the QCI":                   dscpFollowsQCI,

	"handover under traffic loses nothing":   handoverLosesNothing,
	"nothing follows an end marker":          nothingFollowsAnEndMarker,
	"downlink is held until a leg is active": downlinkIsHeld,
	"an expected tunnel is held and checked": expectedTunnelIsHeld,
	"a bad route changes nothing":            badRouteChangesNothing,
	"a removed route frees what it had":      removedRouteFreesWhatItHad,
	"a port may be opened after its route":   portMayBeOpenedLate,

	"router advertisement is link-local and unsolicited too": routerAdvertises,
	"solicitations are answered on their own leg":            solicitationsAreAnswered,
	"no advertisement where IKE assigns the address":         noAdvertisementUnlessAsked,

	"TCP MSS is clamped":                mssIsClamped,
	"IPv4 is split before it meets ESP": ipv4IsSplitBeforeESP,
}

// Run runs the part of the suite that needs no privilege.
func Run(t *testing.T, newEngine Factory) {
	for name, test := range onLoopback {
		t.Run(name, func(t *testing.T) { test(newRig(t, newEngine)) })
	}
}

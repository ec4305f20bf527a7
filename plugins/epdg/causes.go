package epdg

import (
	"errors"

	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// notifyByCause leaves out the network's own failures, after which a phone should try again.
var notifyByCause = map[pb.Cause]ike.NotifyType{
	pb.Cause_CAUSE_NOT_AUTHENTICATED:   ike.AuthenticationFailed,
	pb.Cause_CAUSE_UNKNOWN_SUBSCRIBER:  ike.UserUnknown,
	pb.Cause_CAUSE_APN_NOT_SUBSCRIBED:  ike.NoAPNSubscription,
	pb.Cause_CAUSE_UNKNOWN_APN:         ike.PDNConnectionRejection,
	pb.Cause_CAUSE_IP_VERSION:          ike.PDNConnectionRejection,
	pb.Cause_CAUSE_POOL_EXHAUSTED:      ike.InternalAddressFailure,
	pb.Cause_CAUSE_ADDRESS_UNAVAILABLE: ike.InternalAddressFailure,
	pb.Cause_CAUSE_NO_MOBILITY_MODE:    ike.Non3GPPAccessNotAllowed,
	pb.Cause_CAUSE_DENIED:              ike.AuthorizationRejected,
}

// notifyFor picks the notification that tells a phone why it gets no tunnel.
func notifyFor(err error) ike.NotifyType {
	if own, isNotify := errors.AsType[ike.NotifyType](err); isNotify {
		return own
	}
	if notify, known := notifyByCause[pb.CauseOf(err)]; known {
		return notify
	}
	return ike.NetworkFailure
}

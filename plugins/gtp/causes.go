package gtp

import (
	"cmp"
	"errors"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/sdk"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

var causesToWire = map[pb.Cause]gtpv2.Cause{
	pb.Cause_CAUSE_INVALID:             gtpv2.RequestRejected,
	pb.Cause_CAUSE_UNSUPPORTED:         gtpv2.ServiceNotSupported,
	pb.Cause_CAUSE_UNAVAILABLE:         gtpv2.NoResourcesAvailable,
	pb.Cause_CAUSE_TIMEOUT:             gtpv2.NoResourcesAvailable,
	pb.Cause_CAUSE_NO_RESOURCES:        gtpv2.NoResourcesAvailable,
	pb.Cause_CAUSE_NOT_FOUND:           gtpv2.ContextNotFound,
	pb.Cause_CAUSE_UNKNOWN_SUBSCRIBER:  gtpv2.IMSINotKnown,
	pb.Cause_CAUSE_NOT_AUTHENTICATED:   gtpv2.AuthenticationFailed,
	pb.Cause_CAUSE_UNKNOWN_APN:         gtpv2.MissingOrUnknownAPN,
	pb.Cause_CAUSE_APN_NOT_SUBSCRIBED:  gtpv2.APNAccessDenied,
	pb.Cause_CAUSE_IP_VERSION:          gtpv2.PDNTypeNotSupported,
	pb.Cause_CAUSE_POOL_EXHAUSTED:      gtpv2.AllAddressesOccupied,
	pb.Cause_CAUSE_ADDRESS_UNAVAILABLE: gtpv2.RequestRejected,
	pb.Cause_CAUSE_NO_GATEWAY:          gtpv2.RemotePeerNotResponding,
	pb.Cause_CAUSE_NO_MOBILITY_MODE:    gtpv2.ServiceDenied,
	pb.Cause_CAUSE_DENIED:              gtpv2.ServiceDenied,
}

// statusFor gives the rejection for any error.
func statusFor(err error) gtpv2.Status {
	if refusal, ok := errors.AsType[*gtpv2.Error](err); ok {
		return refusal.Status
	}
	return gtpv2.Status{Cause: cmp.Or(causesToWire[pb.CauseOf(err)], gtpv2.SystemFailure)}
}

// causesToCore gives a gateway's own troubles the causes after which the core tries another.
var causesToCore = map[gtpv2.Cause]pb.Cause{
	gtpv2.ContextNotFound:         pb.Cause_CAUSE_NOT_FOUND,
	gtpv2.SystemFailure:           pb.Cause_CAUSE_NO_GATEWAY,
	gtpv2.RemotePeerNotResponding: pb.Cause_CAUSE_NO_GATEWAY,
	gtpv2.NoResourcesAvailable:    pb.Cause_CAUSE_NO_RESOURCES,
	gtpv2.NoMemoryAvailable:       pb.Cause_CAUSE_NO_RESOURCES,
	gtpv2.APNCongestion:           pb.Cause_CAUSE_NO_RESOURCES,
	gtpv2.EntityCongestion:        pb.Cause_CAUSE_NO_RESOURCES,
	gtpv2.MissingOrUnknownAPN:     pb.Cause_CAUSE_UNKNOWN_APN,
	gtpv2.PDNTypeNotSupported:     pb.Cause_CAUSE_IP_VERSION,
	gtpv2.AllAddressesOccupied:    pb.Cause_CAUSE_POOL_EXHAUSTED,
	gtpv2.AuthenticationFailed:    pb.Cause_CAUSE_NOT_AUTHENTICATED,
	gtpv2.APNAccessDenied:         pb.Cause_CAUSE_APN_NOT_SUBSCRIBED,
	gtpv2.IMSINotKnown:            pb.Cause_CAUSE_UNKNOWN_SUBSCRIBER,
}

// errorToCore gives the failure of one of our requests its cause.
func errorToCore(err error) error {
	cause := pb.CauseOf(err)
	switch rejection := gtpv2.CauseOf(err); {
	case rejection != 0:
		cause = cmp.Or(causesToCore[rejection], pb.Cause_CAUSE_DENIED)
	case errors.Is(err, sdk.ErrNoAnswer), errors.Is(err, gtpv2.ErrInvalidReply):
		cause = pb.Cause_CAUSE_NO_GATEWAY
	case errors.Is(err, gtpv2.ErrBusy):
		cause = pb.Cause_CAUSE_NO_RESOURCES
	}
	return pb.Errorf(cause, "%v", err)
}

// causeOfRelease is the cause in Delete Bearer, or 0. Only a move between 3GPP and non-3GPP access has one (7.2.9.2).
func causeOfRelease(over *gtpv2.Interface, reason pb.ReleaseReason) gtpv2.Cause {
	switch {
	case over == gtpv2.S5 && reason == pb.ReleaseReason_RELEASE_REASON_MOVED_TO_NON_3GPP:
		return gtpv2.RATChangedToNon3GPP
	case over != gtpv2.S5 && reason == pb.ReleaseReason_RELEASE_REASON_MOVED_TO_3GPP:
		return gtpv2.AccessChangedTo3GPP
	}
	return 0
}

// reasonOf is the reverse of causeOfRelease.
func reasonOf(cause gtpv2.Cause) pb.ReleaseReason {
	switch cause {
	case gtpv2.RATChangedToNon3GPP:
		return pb.ReleaseReason_RELEASE_REASON_MOVED_TO_NON_3GPP
	case gtpv2.AccessChangedTo3GPP:
		return pb.ReleaseReason_RELEASE_REASON_MOVED_TO_3GPP
	default:
		return pb.ReleaseReason_RELEASE_REASON_DETACH
	}
}

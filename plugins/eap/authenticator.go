package eap

import (
	"context"
	"errors"

	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

func (p *plugin) Step(ctx context.Context, request *pb.StepRequest) (*pb.StepResponse, error) {
	e, err := p.exchangeFor(request)
	if err != nil {
		return p.turnAway(request.GetEap(), err), nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	var result aka.Result
	if start := request.GetStart(); start != nil {
		result = e.server.Start(ctx, start.GetIdentity(), request.GetEap())
	} else {
		result = e.server.Step(ctx, request.GetEap())
	}
	if result.Status == aka.Verified {
		return p.admit(ctx, e), nil
	}
	return p.respond(e, result), nil
}

func (p *plugin) Finish(_ context.Context, request *pb.FinishRequest) (*pb.StepResponse, error) {
	e, err := p.exchanges.resume(request.GetExchange())
	if err != nil {
		return p.turnAway(nil, err), nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if refusal := request.GetRefusal(); refusal != nil {
		return p.refuse(e, refusal), nil
	}
	return p.respond(e, e.server.Accept(modeOf(request.GetMode()))), nil
}

func (p *plugin) Forget(_ context.Context, request *pb.AbandonRequest) (*pb.Empty, error) {
	p.exchanges.close(request.GetExchange())
	return &pb.Empty{}, nil
}

func (p *plugin) exchangeFor(request *pb.StepRequest) (*exchange, error) {
	if request.GetStart() == nil {
		return p.exchanges.resume(request.GetExchange())
	}
	access, err := p.options.accessOf(request.GetStart().GetAccess())
	if err != nil {
		return nil, err
	}
	server := aka.NewServer(p.options.policy(), access, home{p.host, p.identities})
	return p.exchanges.open(request.GetExchange(), server)
}

// admit fetches the subscription of a device that has proved itself. It does so
// at a fast re-authentication too, which would otherwise outlive the subscription.
func (p *plugin) admit(ctx context.Context, e *exchange) *pb.StepResponse {
	proof := e.server.Proof()
	profile, err := p.host.Subscribers.GetProfile(ctx, &pb.ProfileRequest{Imsi: proof.IMSI})
	if err != nil {
		return p.refuse(e, err)
	}
	if err := p.identities.keep(ctx, proof); err != nil {
		return p.refuse(e, err)
	}
	p.nameSubscriber(profile, proof.Holder)
	return &pb.StepResponse{Outcome: pb.Outcome_OUTCOME_VERIFIED, Profile: profile, Mobility: supportOf(proof.Indication)}
}

func (p *plugin) refuse(e *exchange, reason error) *pb.StepResponse {
	return p.respond(e, e.server.Refuse(notificationFor(pb.CauseOf(reason)), reason))
}

// respond gives any result but Verified its wire form, and closes an exchange that has ended.
func (p *plugin) respond(e *exchange, result aka.Result) *pb.StepResponse {
	if result.Status == aka.Continuing {
		return &pb.StepResponse{Outcome: pb.Outcome_OUTCOME_CONTINUE, Eap: result.Packet}
	}
	p.exchanges.close(e.id)
	proof := e.server.Proof()
	if result.Status == aka.Succeeded {
		if proof.Reauthenticated {
			p.host.Count("fast_reauthentication")
		} else {
			p.host.Count("full_authentication")
		}
		return &pb.StepResponse{Outcome: pb.Outcome_OUTCOME_SUCCESS, Eap: result.Packet, Msk: e.server.MSK()}
	}
	p.host.Warn("authentication_failed", "imsi", proof.IMSI, "reason", result.Err)
	failure := pb.AsError(result.Err)
	if errors.Is(result.Err, aka.ErrNotAuthenticated) {
		failure.Cause = pb.Cause_CAUSE_NOT_AUTHENTICATED
	}
	return &pb.StepResponse{Outcome: pb.Outcome_OUTCOME_FAILURE, Eap: result.Packet, Failure: failure}
}

// turnAway answers a step that has no exchange. The device still gets its EAP-Failure.
func (p *plugin) turnAway(response []byte, reason error) *pb.StepResponse {
	p.host.Warn("step_refused", "reason", reason)
	last, _ := eap.Parse(response) // with no packet to answer, any identifier will do
	failure := eap.Packet{Code: eap.Failure, Identifier: last.Identifier}
	return &pb.StepResponse{Outcome: pb.Outcome_OUTCOME_FAILURE, Eap: failure.Bytes(), Failure: pb.AsError(reason)}
}

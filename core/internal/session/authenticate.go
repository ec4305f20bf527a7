package session

import (
	"context"

	"github.com/anchorgate/anchorgate/sdk/pb"
)

func (m *Manager) authenticator() (pb.AuthenticatorClient, error) {
	names := m.Plugins.Offering(pb.Authenticator_ServiceDesc.ServiceName)
	if len(names) == 0 {
		return nil, pb.Errorf(pb.Cause_CAUSE_UNSUPPORTED, "no plugin authenticates")
	}
	return pb.NewAuthenticatorClient(m.Plugins.To(names[0])), nil
}

// Authenticate runs one EAP round. An error or a FAILURE ends the exchange.
func (m *Manager) Authenticate(ctx context.Context, owner string, request *pb.AuthenticateRequest) (*pb.AuthenticateResponse, error) {
	e, step, err := m.nextStep(owner, request)
	if err != nil {
		return nil, err
	}
	result, err := m.runStep(ctx, e, step)
	if err != nil {
		m.exchanges.end(e)
		return nil, err
	}
	response := &pb.AuthenticateResponse{Exchange: e.id, Outcome: result.Outcome, Eap: result.Eap, Failure: result.Failure}
	switch {
	case result.Outcome == pb.Outcome_OUTCOME_CONTINUE:
		m.exchanges.giveBack(e)
	case result.Outcome == pb.Outcome_OUTCOME_SUCCESS && e.profile != nil:
		e.succeeded = true
		response.Msk, response.Subscriber, response.Mode = result.Msk, e.profile.Subscriber, modeOf(e.decision.Mode)
		m.exchanges.giveBack(e)
	case result.Outcome == pb.Outcome_OUTCOME_FAILURE:
		m.exchanges.end(e)
		m.refusals.Do(func() {
			m.Log.Info("authentication failed", "plugin", owner, "reason", result.Failure.GetMessage())
		})
	default:
		m.exchanges.end(e)
		return nil, invalid("the authenticator answered %s out of turn", result.Outcome)
	}
	return response, nil
}

func (m *Manager) nextStep(owner string, request *pb.AuthenticateRequest) (*exchange, *pb.StepRequest, error) {
	if request.Exchange != 0 {
		e := m.exchanges.borrow(owner, request.Exchange)
		if e == nil {
			return nil, nil, pb.Errorf(pb.Cause_CAUSE_NOT_FOUND, "there is no exchange %d", request.Exchange)
		}
		return e, &pb.StepRequest{Exchange: e.id, Eap: request.Eap}, nil
	}
	if request.Access.GetType() == "" {
		return nil, nil, invalid("the access type is missing")
	}
	e, err := m.exchanges.begin(owner, request)
	if err != nil {
		return nil, nil, err
	}
	start := &pb.ExchangeStart{Identity: request.Identity, Access: request.Access, Apn: request.Apn}
	return e, &pb.StepRequest{Exchange: e.id, Eap: request.Eap, Start: start}, nil
}

// runStep runs IPMS at the pause, since EAP itself tells the device the result (TS 24.302 6.3.3.1.2).
func (m *Manager) runStep(ctx context.Context, e *exchange, step *pb.StepRequest) (*pb.StepResponse, error) {
	authenticator, err := m.authenticator()
	if err != nil {
		return nil, err
	}
	result, err := authenticator.Step(ctx, step)
	if err != nil || result.Outcome != pb.Outcome_OUTCOME_VERIFIED {
		return result, err
	}
	refusal := m.selectMode(e, result)
	return authenticator.Finish(ctx, &pb.FinishRequest{Exchange: e.id, Mode: modeOf(e.decision.Mode), Refusal: pb.AsError(refusal)})
}

func (m *Manager) selectMode(e *exchange, verified *pb.StepResponse) error {
	subscriber := verified.Profile.GetSubscriber()
	if err := checkSubscriber(subscriber); err != nil {
		return err
	}
	var inUse string
	if attachment := m.table.session(subscriber.Imsi).Attachment(e.request.Access.Type); attachment != nil {
		inUse = nameOfMode(attachment.Mode)
	}
	decision, found := m.rules.Load().SelectMode(m.factsOf(e.request, verified.Profile, verified.Mobility), inUse)
	if !found {
		return pb.Errorf(pb.Cause_CAUSE_NO_MOBILITY_MODE, "the device and access %s share no mobility mode", e.request.Access.Type)
	}
	e.profile, e.mobility, e.decision = verified.Profile, verified.Mobility, decision
	return nil
}

// Abandon frees an exchange, here and at the authenticator.
func (m *Manager) Abandon(ctx context.Context, owner string, id uint64) error {
	e := m.exchanges.borrow(owner, id)
	if e == nil {
		return nil
	}
	m.exchanges.end(e)
	authenticator, err := m.authenticator()
	if err == nil {
		_, err = authenticator.Forget(ctx, &pb.AbandonRequest{Exchange: id})
	}
	return err
}

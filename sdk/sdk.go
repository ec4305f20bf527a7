// Package sdk is what a plugin imports.
//
// A plugin is a program whose main calls [Serve]. It implements [Plugin], and
// offers a service by also implementing that service's interface. It reaches
// the core, and through it other plugins, by its [Host]. The messages are in
// package pb, generated from the contract in sdk/proto.
//
// A plugin may be killed at any moment. What it must remember it keeps in the
// core: on a leg, or under a key of its own.
package sdk

import (
	"context"

	"github.com/anchorgate/anchorgate/sdk/pb"
)

// Definition describes a plugin to [Serve], or to a binary that has it built in.
type Definition struct {
	Name string
	// New makes the plugin, without side effects.
	New func() Plugin
	// Needs lists the services that other plugins must offer.
	Needs []Service
}

// Plugin is the lifecycle: Configure, then Start, once each. Services are
// called only after Start has returned, concurrently, and with a deadline.
type Plugin interface {
	// Configure reads and checks the settings. It opens no socket and writes
	// no file, since `gateway check` calls it beside a running node.
	Configure(Config) error
	// Start takes the plugin's legs back, listens, and returns. The context
	// ends when the plugin is to stop.
	Start(context.Context, *Host) error
}

// Reloader is a plugin that reads its own files again when the node reloads.
// On an error it keeps what it had.
type Reloader interface {
	Reload(context.Context, *pb.Node) error
}

// Service is the full name of a service in the contract.
type Service string

// The services that a plugin can need.
const (
	AuthenticatorService Service = "anchorgate.v1.Authenticator"
	SubscribersService   Service = "anchorgate.v1.Subscribers"
)

// Access owns access legs: those it made with Connect.
type Access interface {
	// ReleaseLeg tells the peer, and forgets the leg whether or not it answers.
	ReleaseLeg(context.Context, *pb.ReleaseLegRequest) (*pb.Empty, error)
}

// Mobility owns network legs.
type Mobility interface {
	// Bind sets a connection up at a remote gateway.
	Bind(context.Context, *pb.BindRequest) (*pb.BindResponse, error)
	// Update tells the gateway that the device's location changed.
	Update(context.Context, *pb.UpdateRequest) (*pb.Empty, error)
	// Unbind tells the gateway, and forgets the leg whether or not it answers.
	Unbind(context.Context, *pb.ReleaseLegRequest) (*pb.Empty, error)
}

// Ports takes what the user plane hands up from the plugin's ports.
type Ports interface {
	// Receive is called for one packet at a time, in order, so it must not wait.
	Receive(context.Context, *pb.Packet) (*pb.Empty, error)
}

// Authenticator runs EAP.
type Authenticator interface {
	// Step runs one round.
	Step(context.Context, *pb.StepRequest) (*pb.StepResponse, error)
	// Finish goes on from VERIFIED with the core's results.
	Finish(context.Context, *pb.FinishRequest) (*pb.StepResponse, error)
	// Forget frees an exchange that was abandoned.
	Forget(context.Context, *pb.AbandonRequest) (*pb.Empty, error)
}

// Subscribers gives authentication vectors and subscriptions.
type Subscribers interface {
	GetVector(context.Context, *pb.VectorRequest) (*pb.Vector, error)
	GetProfile(context.Context, *pb.ProfileRequest) (*pb.Profile, error)
}

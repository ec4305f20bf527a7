package wire

// The terms of the hashicorp/go-plugin handshake.
const (
	// ContractVersion changes only if the contract breaks, which no release may do.
	ContractVersion = 1
	CookieKey       = "ANCHORGATE_PLUGIN"
	CookieValue     = "23.402"
)

// Window is the flow-control window of both ends. A fixed one turns off gRPC's
// bandwidth probing, which costs a ping for nearly every frame on a quiet stream.
const Window = 4 << 20

// LogLevelKey is the environment variable that holds the node's log level.
const LogLevelKey = "ANCHORGATE_LOG_LEVEL"

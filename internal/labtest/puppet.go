package labtest

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"path"
	"reflect"
	"sync/atomic"
	"testing"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/sdk"
	"github.com/anchorgate/anchorgate/sdk/pb"
	"github.com/anchorgate/anchorgate/sdk/wire"
)

// PuppetConfig is a layer that adds the puppet: an access plugin that does whatever its test says.
const PuppetConfig = "plugins: {puppet: {}}"

var puppetDefinition = sdk.Definition{Name: "puppet", New: func() sdk.Plugin { return &puppetPlugin{} }}

// Puppet calls the core as the puppet plugin.
type Puppet struct {
	pb.CoreClient
	// Released gets what the core asks the puppet to release.
	Released chan *pb.ReleaseLegRequest
}

// Puppet takes hold of the node's puppet. Take it again after a restart.
func (n *Node) Puppet() *Puppet {
	t := n.lab.t
	t.Helper()
	socket, err := new(net.Dialer).DialContext(Context(t), "unix", puppetSocket(n.Plugin("puppet").PID))
	Must(t, err)
	puppet := &Puppet{Released: make(chan *pb.ReleaseLegRequest, 1024)}
	services := wire.Services{}
	pb.RegisterAccessServer(services, puppet)
	conn := wire.NewConn(newSocketStream(socket), services.Handle)
	puppet.CoreClient = pb.NewCoreClient(wire.Handler(conn.Call))
	go func() { _ = conn.Run(context.Background()) }() // it ends with the socket
	t.Cleanup(func() { _ = socket.Close() })
	return puppet
}

// ReleaseLeg is called by the plugin.
func (p *Puppet) ReleaseLeg(ctx context.Context, request *pb.ReleaseLegRequest) (*pb.Empty, error) {
	select {
	case p.Released <- request:
	case <-ctx.Done():
	}
	return &pb.Empty{}, nil
}

// RunEAP authenticates a device, from a first request whose identity it fills in, and gives the last response.
func (p *Puppet) RunEAP(t testing.TB, device *aka.Peer, first *pb.AuthenticateRequest) *pb.AuthenticateResponse {
	t.Helper()
	request := proto.CloneOf(first)
	request.Identity = device.Identity()
	for range 20 {
		response, err := p.Authenticate(Context(t), request)
		Must(t, err)
		answer, err := device.Respond(response.Eap)
		if response.Outcome != pb.Outcome_OUTCOME_CONTINUE {
			return response
		}
		Must(t, err)
		request = &pb.AuthenticateRequest{Exchange: response.Exchange, Eap: answer}
	}
	t.Fatal("EAP does not end")
	return nil
}

func puppetSocket(pid int) string { return fmt.Sprintf("@anchorgate-puppet-%d", pid) }

// puppetPlugin passes its test's calls to the core, and the core's to its test.
type puppetPlugin struct {
	test atomic.Pointer[wire.Conn]
}

func (*puppetPlugin) Configure(sdk.Config) error { return nil }

func (p *puppetPlugin) Start(ctx context.Context, host *sdk.Host) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", puppetSocket(os.Getpid()))
	if err != nil {
		return err
	}
	go func() {
		for socket, err := listener.Accept(); err == nil; socket, err = listener.Accept() {
			conn := wire.NewConn(newSocketStream(socket), passTo(host.Core))
			p.test.Store(conn)
			go func() { _ = conn.Run(ctx) }()
		}
	}()
	return nil
}

func (p *puppetPlugin) ReleaseLeg(ctx context.Context, request *pb.ReleaseLegRequest) (*pb.Empty, error) {
	conn := p.test.Load()
	if conn == nil {
		return nil, pb.Errorf(pb.Cause_CAUSE_UNAVAILABLE, "no test holds the puppet")
	}
	return pb.NewAccessClient(wire.Handler(conn.Call)).ReleaseLeg(ctx, request)
}

func passTo(core pb.CoreClient) wire.Handler {
	return func(ctx context.Context, method string, body []byte) ([]byte, error) {
		call := reflect.ValueOf(core).MethodByName(path.Base(method))
		request := reflect.New(call.Type().In(1).Elem())
		if err := proto.Unmarshal(body, request.Interface().(proto.Message)); err != nil {
			return nil, err
		}
		results := call.Call([]reflect.Value{reflect.ValueOf(ctx), request})
		if err, failed := results[1].Interface().(error); failed {
			return nil, err
		}
		return proto.Marshal(results[0].Interface().(proto.Message))
	}
}

type socketStream struct {
	net.Conn
	reader *bufio.Reader
}

func newSocketStream(socket net.Conn) socketStream {
	return socketStream{socket, bufio.NewReader(socket)}
}

func (s socketStream) Send(frames *pb.Frames) error {
	_, err := protodelim.MarshalTo(s.Conn, frames)
	return err
}

func (s socketStream) Recv() (*pb.Frames, error) {
	var frames pb.Frames
	return &frames, protodelim.UnmarshalFrom(s.reader, &frames)
}

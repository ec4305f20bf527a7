package wire

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/anchorgate/anchorgate/sdk/pb"
)

// Services is a table of methods by full name, which the generated Register functions fill.
type Services map[string]Handler

// RegisterService implements [grpc.ServiceRegistrar].
func (s Services) RegisterService(service *grpc.ServiceDesc, implementation any) {
	for _, method := range service.Methods {
		s["/"+service.ServiceName+"/"+method.MethodName] = func(ctx context.Context, name string, request []byte) ([]byte, error) {
			response, err := method.Handler(implementation, ctx, func(into any) error {
				if err := proto.Unmarshal(request, into.(proto.Message)); err != nil {
					return pb.Errorf(pb.Cause_CAUSE_INVALID, "%s: %v", name, err)
				}
				return nil
			}, nil)
			if err != nil {
				return nil, err
			}
			return proto.Marshal(response.(proto.Message))
		}
	}
}

// Handle is the table's [Handler]. A panic fails its own call and no other.
func (s Services) Handle(ctx context.Context, method string, request []byte) (response []byte, err error) {
	handle, offered := s[method]
	if !offered {
		return nil, pb.Errorf(pb.Cause_CAUSE_UNSUPPORTED, "%q is not offered", method)
	}
	defer func() {
		if fault := recover(); fault != nil {
			slog.Error("panic", "method", method, "fault", fmt.Sprint(fault), "stack", string(debug.Stack()))
			err = fmt.Errorf("%s: internal fault", method)
		}
	}()
	return handle(ctx, method, request)
}

// ServiceOf gives the service in a method's full name.
func ServiceOf(method string) string {
	service, _, _ := strings.Cut(strings.TrimPrefix(method, "/"), "/")
	return service
}

// Invoke lets the generated clients call through a Handler.
func (h Handler) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	body, err := proto.Marshal(request.(proto.Message))
	if err != nil {
		return pb.Errorf(pb.Cause_CAUSE_INVALID, "%s: %v", method, err)
	}
	if body, err = h(ctx, method, body); err != nil {
		return err
	}
	return proto.Unmarshal(body, response.(proto.Message))
}

// NewStream completes [grpc.ClientConnInterface]. The contract has no streaming methods.
func (Handler) NewStream(_ context.Context, _ *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, pb.Errorf(pb.Cause_CAUSE_UNSUPPORTED, "%s: streams cannot ride on the plugin stream", method)
}

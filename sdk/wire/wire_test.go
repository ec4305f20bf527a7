package wire

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/anchorgate/anchorgate/sdk/pb"
)

type pipe struct {
	in, out chan *pb.Frames
	closed  <-chan struct{}
}

func (p pipe) Send(frames *pb.Frames) error {
	select {
	case p.out <- frames:
		return nil
	case <-p.closed:
		return io.EOF
	}
}

func (p pipe) Recv() (*pb.Frames, error) {
	select {
	case frames := <-p.in:
		return frames, nil
	case <-p.closed:
		return nil, io.EOF
	}
}

func connect(t *testing.T, near, far Handler) (a, b *Conn, hangUp func()) {
	ctx, hangUp := context.WithCancel(t.Context())
	there, back := make(chan *pb.Frames), make(chan *pb.Frames)
	a, b = NewConn(pipe{back, there, ctx.Done()}, near), NewConn(pipe{there, back, ctx.Done()}, far)
	go func() { _ = a.Run(ctx) }()
	go func() { _ = b.Run(ctx) }()
	return a, b, hangUp
}

func echo(_ context.Context, _ string, request []byte) ([]byte, error) { return request, nil }

func stall(ctx context.Context, _ string, _ []byte) ([]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestCallsCrossAndCallBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var near, far *Conn
		near, far, _ = connect(t, echo, func(ctx context.Context, method string, request []byte) ([]byte, error) {
			return far.Call(ctx, method, request)
		})
		var callers sync.WaitGroup
		for i := range 500 {
			callers.Go(func() {
				want := fmt.Sprint(i)
				if got, err := near.Call(t.Context(), "m", []byte(want)); string(got) != want {
					t.Errorf("call %d got %q, %v", i, got, err)
				}
			})
		}
		callers.Wait()
	})
}

func TestCauseSurvivesWrappingAndBadText(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _, _ := connect(t, nil, func(context.Context, string, []byte) ([]byte, error) {
			return nil, fmt.Errorf("apn \xff: %w", pb.Errorf(pb.Cause_CAUSE_UNKNOWN_APN, "unknown"))
		})
		_, err := conn.Call(t.Context(), "m", nil)
		if pb.CauseOf(err) != pb.Cause_CAUSE_UNKNOWN_APN || err.Error() != "apn ?: unknown" {
			t.Errorf("got %v (%s)", err, pb.CauseOf(err))
		}
	})
}

func TestEveryCallHasADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _, _ := connect(t, nil, stall)
		start := time.Now()
		_, err := conn.Call(t.Context(), "m", nil)
		if pb.CauseOf(err) != pb.Cause_CAUSE_TIMEOUT || time.Since(start) != defaultTimeout {
			t.Errorf("got %v after %s", err, time.Since(start))
		}
	})
}

func TestCallsFailWhenTheStreamEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _, hangUp := connect(t, nil, func(context.Context, string, []byte) ([]byte, error) {
			<-t.Context().Done()
			return nil, nil
		})
		time.AfterFunc(time.Second, hangUp)
		if _, err := conn.Call(t.Context(), "m", nil); pb.CauseOf(err) != pb.Cause_CAUSE_UNAVAILABLE {
			t.Errorf("got %v", err)
		}
	})
}

func TestOneCallTooManyIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _, _ := connect(t, nil, stall)
		for id := range uint64(maxCalls) {
			conn.outgoing <- &pb.Frame{Id: 1<<32 + id, Method: "m"}
		}
		if _, err := conn.Call(t.Context(), "m", nil); pb.CauseOf(err) != pb.Cause_CAUSE_NO_RESOURCES {
			t.Errorf("got %v", err)
		}
	})
}

func TestOversizedBodiesFailOnlyTheirCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _, _ := connect(t, nil, func(_ context.Context, _ string, request []byte) ([]byte, error) {
			return append(request, 0), nil
		})
		for size, want := range map[int]bool{maxBody + 1: false, maxBody: false, 1: true} {
			if _, err := conn.Call(t.Context(), "m", make([]byte, size)); (err == nil) != want {
				t.Errorf("%d bytes: %v", size, err)
			}
		}
	})
}

func TestNoticesKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var next uint32
		conn, _, _ := connect(t, nil, func(_ context.Context, _ string, body []byte) ([]byte, error) {
			var packet pb.Packet
			if err := proto.Unmarshal(body, &packet); err != nil || packet.Tunnel != next {
				t.Errorf("notice %d came as number %d: %v", packet.Tunnel, next, err)
			}
			next++
			return nil, nil
		})
		for i := range uint32(1000) {
			conn.Notify("m", &pb.Packet{Tunnel: i})
		}
		synctest.Wait()
		if next != 1000 {
			t.Errorf("%d notices came", next)
		}
	})
}

type faultyAccess struct{}

func (faultyAccess) ReleaseLeg(_ context.Context, request *pb.ReleaseLegRequest) (*pb.Empty, error) {
	if request.Leg == 1 {
		panic("leg 1")
	}
	return &pb.Empty{}, nil
}

func TestServicesContainFaults(t *testing.T) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	services := Services{}
	pb.RegisterAccessServer(services, faultyAccess{})
	access := pb.NewAccessClient(Handler(services.Handle))
	if _, err := access.ReleaseLeg(t.Context(), &pb.ReleaseLegRequest{Leg: 1}); err == nil {
		t.Error("a panic gave no error")
	}
	if _, err := access.ReleaseLeg(t.Context(), &pb.ReleaseLegRequest{Leg: 2}); err != nil {
		t.Error(err)
	}
	if _, err := services.Handle(t.Context(), pb.Access_ReleaseLeg_FullMethodName, []byte{0xff}); pb.CauseOf(err) != pb.Cause_CAUSE_INVALID {
		t.Errorf("a bad body gave %v", err)
	}
	if _, err := services.Handle(t.Context(), pb.Mobility_Bind_FullMethodName, nil); pb.CauseOf(err) != pb.Cause_CAUSE_UNSUPPORTED {
		t.Errorf("an unknown method gave %v", err)
	}
}

func TestNoticesThatCameBeforeTheEndAreServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		served := make(chan struct{}, 100)
		conn, _, hangUp := connect(t, nil, func(ctx context.Context, _ string, _ []byte) ([]byte, error) {
			<-ctx.Done()
			served <- struct{}{}
			return nil, nil
		})
		for range cap(served) {
			conn.Notify("m", &pb.Packet{})
		}
		synctest.Wait()
		hangUp()
		if synctest.Wait(); len(served) != cap(served) {
			t.Errorf("%d were served", len(served))
		}
	})
}

// Package admin is how a running node is watched: /readyz over HTTP for anyone,
// and its lists over a Unix socket for its owner.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/netutil"

	"github.com/anchorgate/anchorgate/core/internal/host"
	"github.com/anchorgate/anchorgate/core/internal/session"
)

const requestTimeout = 10 * time.Second

// Node is what the socket shows.
type Node interface {
	Connections(ctx context.Context, after string) (session.Page, error)
	Plugins(context.Context) []host.Status
	Counters() map[string]uint64
}

// ServeHealth serves /readyz and /healthz until stop is called.
func ServeHealth(ctx context.Context, address string, ready func() bool) (stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("admin.http: %w", err)
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "alive") })
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !ready() {
			http.Error(w, "not every plugin listens", http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	return serve(listener, routes), nil
}

// ServeSocket serves a node's lists until stop is called.
func ServeSocket(ctx context.Context, path string, node Node) (stop func(), err error) {
	listener, err := listenPrivately(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("admin socket %s: %w", path, err)
	}
	routes := http.NewServeMux()
	routes.Handle("GET /connections", answer(func(r *http.Request) (any, error) {
		return node.Connections(r.Context(), r.URL.Query().Get("after"))
	}))
	routes.Handle("GET /plugins", answer(func(r *http.Request) (any, error) { return node.Plugins(r.Context()), nil }))
	routes.Handle("GET /counters", answer(func(*http.Request) (any, error) { return node.Counters(), nil }))
	stopServing := serve(listener, routes)
	return func() { stopServing(); _ = os.Remove(path) }, nil
}

func answer(read func(*http.Request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		result, err := read(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result) // only the client's leaving can fail it
	}
}

func serve(listener net.Listener, routes http.Handler) (stop func()) {
	server := &http.Server{
		Handler: routes, MaxHeaderBytes: 8 << 10,
		ReadHeaderTimeout: requestTimeout, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout, IdleTimeout: time.Minute,
	}
	const maxClients = 128
	go func() { _ = server.Serve(netutil.LimitListener(listener, maxClients)) }() // it ends at Shutdown
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
		defer cancel()
		if errors.Is(server.Shutdown(ctx), context.DeadlineExceeded) {
			_ = server.Close()
		}
	}
}

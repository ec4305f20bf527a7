package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
)

// Get reads one route of the node behind a socket.
func Get(ctx context.Context, socket, route string, into any) error {
	client := http.Client{Timeout: requestTimeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, socket) },
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://node"+route, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("no node is running with this config (nothing listens on %s); start it with `gateway run`", socket)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("only the user who runs the node may open %s", socket)
	case err != nil:
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 1024))
		return fmt.Errorf("the node answered %s: %s", response.Status, text)
	}
	return json.NewDecoder(response.Body).Decode(into)
}

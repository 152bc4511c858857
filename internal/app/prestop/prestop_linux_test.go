package prestop

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

// serve opens a socket for a free port, which it returns.
func serve(t *testing.T, stop func()) (port string) {
	port = testrig.FreePort(t)
	listener := testrig.Must(Listen(settings.Address(":" + port)))
	t.Cleanup(func() { _ = listener.Close() })
	go Serve(listener, stop)
	return port
}

func TestCallReachesTheProxyByAnyNameOfItsLocalAddress(t *testing.T) {
	var stops atomic.Int32
	port := serve(t, func() { stops.Add(1) })
	for i, host := range []string{"", "0.0.0.0", "localhost", "127.0.0.1"} {
		err := Call(t.Context(), settings.Address(host+":"+port))
		if err != nil || int(stops.Load()) != i+1 {
			t.Errorf("%q: %v, after %d stops", host, err, stops.Load())
		}
	}
}

func TestCallDoesNotSucceedBeforeTheProxyHasStopped(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	port := serve(t, func() {
		interrupt()
		<-t.Context().Done()
	})
	err := Call(ctx, settings.Address(":"+port))
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestOtherConnectionsStopNothingAndHoldNoCallUp(t *testing.T) {
	var stops atomic.Int32
	ops := settings.Address(":" + serve(t, func() { stops.Add(1) }))
	silent := testrig.Must(net.Dial("unix", socketName(ops)))
	defer func() { _ = silent.Close() }()
	mistaken := testrig.Must(net.Dial("unix", socketName(ops)))
	defer func() { _ = mistaken.Close() }()
	testrig.Must(io.WriteString(mistaken, "GET / HTTP/1.1\r\n\r\n"))
	// The connection may end with a reset, since some of the request is unread.
	got, _ := io.ReadAll(mistaken)

	err := Call(t.Context(), ops)
	if err != nil || len(got) > 0 || stops.Load() != 1 {
		t.Errorf("%v, after the response %q and %d stops", err, got, stops.Load())
	}
}

// Inpod runs inside the pod that a test starts. It is the fake Harvest, or the application, or a check of
// how a container is confined.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/signal"
	"regexp"
	"strings"
	"syscall"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func main() {
	terminated, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	switch os.Args[1] {
	case "harvest":
		harvest(terminated, os.Args[2], os.Args[3], os.Args[4], os.Args[5])
	case "application":
		application(terminated)
	case "confinement":
		confinement()
	}
}

// harvest serves the fake Harvest at fixed addresses, since a pod's settings are written before it starts.
// It prints a grant for alice that works only after a refresh.
func harvest(terminated context.Context, api, auth, clientID, clientSecret string) {
	h := fake.Start(fake.Options{})
	h.ClientID, h.ClientSecret = clientID, clientSecret
	for address, origin := range map[string]string{api: h.APIURL, auth: h.AuthURL} {
		listener, relay := testrig.Must(net.Listen("tcp", address)), httputil.NewSingleHostReverseProxy(testrig.Must(url.Parse(origin)))
		go func() { log.Fatal(http.Serve(listener, relay)) }()
	}
	fmt.Println(string(testrig.Must(json.Marshal(map[string]string{"refresh_token": h.Authorize("alice").RefreshToken}))))
	<-terminated.Done()
}

// application retries its first call, and makes a last one a second after it is told to stop.
func application(terminated context.Context) {
	for terminated.Err() == nil && !call("first") {
		time.Sleep(100 * time.Millisecond)
	}
	<-terminated.Done()
	time.Sleep(time.Second)
	call("last")
}

// call prints the outcome of a call through the sidecar, and reports whether it succeeded.
func call(name string) bool {
	res, err := (&http.Client{Timeout: 30 * time.Second}).Get(os.Getenv("HARVEST_BASE_URL") + "/users/me")
	if err != nil {
		fmt.Println(name, err)
		return false
	}
	defer res.Body.Close()
	fmt.Println(name, res.StatusCode, strings.TrimSpace(string(testrig.Must(io.ReadAll(res.Body)))))
	return res.StatusCode == http.StatusOK
}

// confinement prints what the kernel says of the container's main process, and the outcome of
// writing to a folder of the image whose mode lets anyone write.
func confinement() {
	status := string(testrig.Must(os.ReadFile("/proc/1/status")))
	for _, field := range regexp.MustCompile(`(?m)^(Uid|CapEff|CapBnd|NoNewPrivs|Seccomp):\s+(\w+)`).FindAllStringSubmatch(status, -1) {
		fmt.Printf("%s=%s ", field[1], field[2])
	}
	fmt.Println(os.WriteFile("/writable/file", nil, 0o600))
}

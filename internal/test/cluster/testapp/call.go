package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"harvest-proxy/internal/test/cluster"
)

const (
	pause = 200 * time.Millisecond
	// callsAfterSIGTERM stand for the work that an application finishes while it stops.
	callsAfterSIGTERM = 5
	// maxCalls ends an application that its test has left behind, after about half an hour.
	maxCalls    = 10_000
	maxFailures = 10
)

var client = &http.Client{Timeout: time.Minute}

// call makes its first call at once, and never retries one.
func call(args []string) error {
	report := cluster.Report{Pod: os.Getenv("HOSTNAME"), StartedAt: time.Now()}
	terminated := make(chan os.Signal, 1)
	signal.Notify(terminated, syscall.SIGTERM)

	flags := flag.NewFlagSet("call", flag.ExitOnError)
	user := flags.String("user", "alice", "the user to call as")
	calls := flags.Int("calls", maxCalls, "how many calls to make, unless SIGTERM comes first")
	flags.Func("listen", "an address to listen on", func(address string) error {
		listener, err := net.Listen("tcp", address)
		if err == nil {
			// It serves until the process ends.
			go func() { _ = http.Serve(listener, http.NotFoundHandler()) }()
		}
		return err
	})
	err := flags.Parse(args)
	if err != nil {
		return err
	}

	for left := *calls; left > 0; left-- {
		err := whoAmI(*user)
		if err == nil {
			report.Succeeded++
		} else if len(report.Failures) < maxFailures {
			report.Failures = append(report.Failures, fmt.Sprint(time.Now().Format(time.RFC3339Nano), " ", err))
		}
		if left == 1 {
			break
		}
		// Each report replaces the one before, so only the last must arrive.
		_ = send(report)
		select {
		case <-terminated:
			left = min(left, callsAfterSIGTERM+1)
		case <-time.After(pause):
		}
	}
	report.Finished = true
	return send(report)
}

func whoAmI(user string) error {
	req, err := http.NewRequest(http.MethodGet, os.Getenv("HARVEST_BASE_URL")+"/users/me", nil)
	if err != nil {
		return err
	}
	req.Header.Set("X-Harvest-User", user)
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusOK || !strings.Contains(string(body), user+"@example.com") {
		return fmt.Errorf("%s: %s", resp.Status, body)
	}
	return nil
}

func send(report cluster.Report) error {
	body, err := json.Marshal(report)
	if err != nil {
		return err
	}
	resp, err := client.Post(cluster.ControlURL+"/report", "application/json", bytes.NewReader(body))
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

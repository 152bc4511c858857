package app

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

// A stalledStderr takes nothing until resumed is closed.
type stalledStderr struct {
	testrig.Buffer
	resumed chan struct{}
}

func (s *stalledStderr) Write(text []byte) (int, error) {
	<-s.resumed
	return s.Buffer.Write(text)
}

// appWithStalledLog returns an App that has nothing but its log.
func appWithStalledLog(environ ...string) (*core, *stalledStderr) {
	stderr := &stalledStderr{resumed: make(chan struct{})}
	a := &core{Settings: testrig.Must(settings.Load(environ)), metrics: metrics.New(""), logOutput: NewLogOutput(stderr)}
	a.openLog()
	return a, stderr
}

// overflow logs more than the buffer holds, and returns the number of lines.
func overflow(a *core) int {
	const lines = 2 * logBufferSize / 10_000
	for range lines {
		a.Log.Error("filler", "text", strings.Repeat("x", 10_000))
	}
	return lines
}

func TestAuditLinesAndTheLastErrorOutlastOtherLines(t *testing.T) {
	a, stderr := appWithStalledLog("LOG_FORMAT=text")
	overflow(a)
	a.Log.With("via", "api").Info("grant changed")
	fmt.Fprintln(a.logOutput, "the last error")
	a.Log.Warn("an ordinary line")
	overflow(a)
	close(stderr.resumed)
	a.FlushLog()

	output := stderr.String()
	for _, want := range []string{"msg=\"grant changed\" via=api\nthe last error\n", `msg="log lines were dropped"`, "audit_lines=0"} {
		if !strings.Contains(output, want) {
			t.Errorf("the log lacks %q", want)
		}
	}
	if strings.Contains(output, "an ordinary line") {
		t.Error("an old ordinary line was kept")
	}
}

func TestFlushingTheLogSharesTheShutdownTimeout(t *testing.T) {
	for _, test := range []struct {
		name               string
		shutdownTook, want time.Duration
	}{
		{"a quick shutdown", 6 * time.Second, 8 * time.Second},
		{"a shutdown that used all its time", 15 * time.Second, minFlushTime},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, stderr := appWithStalledLog("PROXY_DRAIN_DELAY=5s", "PROXY_SHUTDOWN_TIMEOUT=10s")
				defer close(stderr.resumed)
				serving, stop := context.WithTimeout(t.Context(), time.Hour)
				defer stop()
				a.ShutdownBeginsAfter(serving)
				a.Log.Info("a line")
				time.Sleep(time.Hour + test.shutdownTook)

				began := time.Now()
				a.FlushLog()
				if waited := time.Since(began); waited != test.want {
					t.Errorf("the flush waited for %s, want %s", waited, test.want)
				}
			})
		})
	}
}

func TestACommandWaitsForItsReaderAndLosesNoLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, stderr := appWithStalledLog()
		storeLog := a.Log
		a.WaitForLogReader()
		storeLog.Info("from the store")
		time.AfterFunc(time.Hour, func() { close(stderr.resumed) })
		logged := overflow(a)

		first, rest, _ := strings.Cut(stderr.String(), "\n")
		if !strings.Contains(first, "from the store") || strings.Count(rest, "filler") != logged {
			t.Errorf("got %d of %d lines, after %.100s", strings.Count(rest, "filler"), logged, first)
		}
	})
}

// A line that is reworded where it is logged would otherwise become an ordinary one, unnoticed.
func TestEachAuditMessageIsLoggedSomewhere(t *testing.T) {
	var source strings.Builder
	collect := func(path string, _ fs.DirEntry, err error) error {
		isProductCode := strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go")
		if isProductCode {
			source.Write(testrig.Must(os.ReadFile(path)))
		}
		return err
	}
	for _, dir := range []string{"../../proxy", "../admin", "../store", "cli"} {
		if err := filepath.WalkDir(dir, collect); err != nil {
			t.Fatal(err)
		}
	}
	for _, message := range auditMessages {
		if !strings.Contains(source.String(), strconv.Quote(message)+",") {
			t.Errorf("nothing logs %q", message)
		}
	}
}

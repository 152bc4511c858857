// Package testrig gives tests real programs to run against, on loopback, and
// stops each one when its test ends.
package testrig

import (
	"bytes"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"testing"
	"time"
)

// Need returns the path of a program. If it is missing the test is skipped, or
// fails under CI=true.
func Need(t testing.TB, program string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("%s is not on the PATH, and under CI=true no test may skip for that", program)
	}
	if err != nil {
		t.Skipf("this test needs %s on the PATH", program)
	}
	return path
}

// Eventually waits until holds is true. Its bound is far beyond any expected wait.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Must returns value, and panics if there was an error in setting a test up.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// FreePort returns a loopback port for a program that cannot choose its own. It
// lies below the range that the system hands out, so that no connection takes
// it before the program does, or while the program is restarted.
func FreePort(t testing.TB) string {
	t.Helper()
	for range 100 {
		port := strconv.Itoa(10_000 + rand.N(20_000))
		if listener, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil && listener.Close() == nil {
			if _, taken := portsGiven.LoadOrStore(port, true); !taken {
				return port
			}
		}
	}
	t.Fatal("found no free port")
	return ""
}

var portsGiven sync.Map

// A Buffer collects output that is read while it is being written.
type Buffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}

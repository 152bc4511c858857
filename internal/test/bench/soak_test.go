//go:build linux

package bench

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"harvest-proxy/internal/harvest/fake"
)

// soakTest keeps three pods under load while tokens run out, Redis freezes, and
// two of the pods are replaced by turns. The third shows whether anything piles up.
func (b *bench) soakTest() {
	const tokenLife, steps = 6 * time.Second, 20
	step := b.soak / steps
	harvest, issue := b.harvest(fake.Options{TokenLife: tokenLife, Unlimited: true})
	// The timeout leaves 15 s in which a request that outlasts the short drain delay can still get its refresh.
	redis, environ := b.deployment(append(harvest.Environ(), "PROXY_RATE_LIMIT="+unreached, "PROXY_SWEEP_INTERVAL=1s",
		"PROXY_DRAIN_DELAY=200ms", "PROXY_SHUTDOWN_TIMEOUT=1m")...)
	users := b.connect(environ, "user", 50, tokenLife, issue)
	var pods [3]atomic.Pointer[subject]
	for i := range pods {
		pods[i].Store(b.pod("", environ))
	}

	var served, unavailable atomic.Int64
	var callers sync.WaitGroup
	load, stop := context.WithCancel(b.Context())
	defer callers.Wait()
	defer stop()
	for caller := range 12 {
		callers.Go(func() {
			// The last ten users are left to the sweep.
			for i := caller; load.Err() == nil && !b.Failed(); i++ {
				status, header := b.get(distinct(pods[caller%len(pods)].Load().url+"/u/"+users[i%40]+mePath), io.Discard)
				switch {
				case status == http.StatusOK:
					served.Add(1)
				case strings.Contains(header.Get("Proxy-Status"), "store_unavailable"):
					unavailable.Add(1)
				default:
					b.Errorf("got %d %s", status, header.Get("Proxy-Status"))
				}
				time.Sleep(20 * time.Millisecond)
			}
		})
	}

	levels := map[string]series{"go_goroutines": nil, "process_open_fds": nil, "process_resident_memory_bytes": nil}
	for i := range steps {
		next := time.Now().Add(step)
		if i%2 == 0 {
			redis.Freeze()
			time.Sleep(step / 6)
			redis.Thaw()
		} else {
			old := pods[1+i/2%2].Swap(b.pod("", environ))
			if old.Signal(syscall.SIGTERM); old.Wait() != 0 {
				b.Errorf("a pod did not stop cleanly:\n%.2000s", &old.Output)
			}
		}
		time.Sleep(time.Until(next))
		for name := range levels {
			levels[name] = append(levels[name], b.metric(pods[0].Load(), name))
		}
	}
	stop()
	callers.Wait()
	for i := range pods {
		if pods[i].Load().Signal(syscall.SIGTERM); pods[i].Load().Wait() != 0 {
			b.Error("a pod did not stop cleanly")
		}
	}
	// It fails unless the stored refresh token lives.
	for _, user := range users {
		b.command(environ, "", "grants", "refresh", user)
	}
	fmt.Printf("  %d served, %d store_unavailable, %d token calls, and all %d grants live\n", served.Load(), unavailable.Load(), harvest.TokenCalls(), len(users))
	for name, level := range levels {
		early, late := level[steps/4:steps/2], level[3*steps/4:]
		b.show(name+", second quarter", early)
		b.atMost(1.2, name+", last quarter over that", series{late.median() / early.median()})
	}
}

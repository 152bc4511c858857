package e2e

import (
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// silentAddress returns the address of a server that takes connections and never responds.
func silentAddress(t *testing.T) string {
	listener := testrig.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	return listener.Addr().String()
}

// addressesIn returns the servers that a REDIS_URL names.
func addressesIn(redisURL string) []string {
	u := testrig.Must(url.Parse(redisURL))
	return append([]string{u.Host}, u.Query()["addr"]...)
}

// wantFirstCallsToWork puts a silent server in each position of REDIS_URL in turn, and starts commands and a job.
func (f *fixture) wantFirstCallsToWork(addresses []string, query string) {
	f.t.Helper()
	script := testrig.Need(f.t, "curl") + ` -sS --fail-with-body "$HARVEST_BASE_URL/users/me"`
	for position := range addresses {
		listed := slices.Clone(addresses)
		listed[position] = silentAddress(f.t)
		f.set("REDIS_URL=redis://" + listed[0] + "?" + query + "addr=" + strings.Join(listed[1:], "&addr="))
		f.wantOutput(0, "active", "grants", "show", "alice")
		f.command(0, "", "doctor")
		// go-redis tries a Cluster's addresses in a random order.
		for range 3 {
			job := f.run("", "sh", "-c", script)
			if job.Wait() != 0 {
				f.t.Errorf("with server %d silent, a job's first request failed:\n%s", position, &job.Output)
			}
		}
	}
}

func TestFirstCallsWorkWithOneSentinelSilent(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "REDIS_MODE=sentinel")
	_, redisURL := testrig.Sentinels(t)
	f.set("REDIS_URL=" + redisURL)
	f.put("alice", f.harvest.Authorize("alice"))
	f.wantFirstCallsToWork(addressesIn(redisURL), "master_name=main&")
}

func TestFirstCallsWorkWithOneClusterAddressSilent(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "REDIS_MODE=cluster")
	_, redisURL := testrig.Cluster(t)
	f.set("REDIS_URL=" + redisURL)
	f.put("alice", f.harvest.Authorize("alice"))
	// With no distance, the nodes could be found in the moment between the silent address's timeout and the request's.
	var distant []string
	for _, address := range addressesIn(redisURL) {
		relay := testrig.NewRelay(t, address)
		relay.Delay(50 * time.Millisecond)
		distant = append(distant, relay.Addr)
	}
	f.wantFirstCallsToWork(distant, "")
}

func TestPodCarriesOnWhenItsSentinelGoesSilent(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "REDIS_MODE=sentinel", noSweep)
	servers, redisURL := testrig.Sentinels(t)
	sentinels := addressesIn(redisURL)
	// The pod is given one sentinel, and learns of the others from it.
	relay := testrig.NewRelay(t, sentinels[0])
	f.set("REDIS_URL=redis://" + relay.Addr + "?master_name=main")
	p := f.settledPod()
	first := redis.NewClient(&redis.Options{Addr: sentinels[0]})
	defer func() { _ = first.Close() }()
	testrig.Eventually(t, "the pod listens to its sentinel", func() bool {
		return strings.Contains(first.ClientList(t.Context()).Val(), "flags=P")
	})

	relay.Point(silentAddress(t))
	relay.Sever()
	servers[0].Do("CLIENT", "KILL", "TYPE", "normal")
	for i := range 3 {
		p.me(fmt.Sprint("nobody", i)).wantError(401, "not_connected")
	}
}

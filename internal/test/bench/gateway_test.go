//go:build linux

package bench

import (
	"fmt"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// benchRules has a rule that does not match before the one that does.
const benchRules = `
- serviceAccount: billing/invoicer
  users: [alice]
  paths: [/v2/invoices, /v2/clients]
- serviceAccount: billing/*
  users: [user0]
  paths: [/v2/projects, /v2/time_entries]
  readOnly: true
`

// A gateway is the proxy with its gateway port open.
type gateway struct {
	*subject
	// origin is the gateway port's, and path is that of the page.
	origin string
	path   string
	// token is one that the rules allow.
	token string
}

func (b *bench) startGateway(records int) gateway {
	kubernetes := testrig.NewKubernetes(b)
	environ := append(kubernetes.Environ(),
		"PROXY_GATEWAY_LISTEN=127.0.0.1:0", "PROXY_GATEWAY_RULES_FILE="+testrig.File(b, benchRules))
	s := b.ours("the proxy port", b.likeHarvest(records, 0), unreached, environ...)
	return gateway{
		subject: s,
		origin:  s.PortURL("gateway"),
		path:    strings.TrimPrefix(s.url, s.PortURL("proxy")),
		token:   kubernetes.Token("billing/invoicer", "invoicer-1"),
	}
}

// forwarder compares the forwarding sidecar with Caddy, as a plain hop that adds the same token for the same gateway.
// The gateway shares their core, but its CPU is not counted.
func (b *bench) forwarder() {
	for _, row := range []struct{ records, connections int }{{records: 1, connections: 32}, {records: b.records, connections: 4}} {
		g := b.startGateway(row.records)
		caddy := b.caddyWith(origin{url: g.origin}, []string{`Authorization "Bearer ` + g.token + `"`, "X-Harvest-User user0"})
		ours := b.pod("the forwarding sidecar", []string{
			"PROXY_GATEWAY_URL=" + g.origin, "PROXY_GATEWAY_TOKEN_FILE=" + testrig.File(b, g.token),
			"PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0", "PROXY_DEFAULT_USER=user0",
		})
		ours.url += entriesPath
		subjects := []*subject{caddy, ours}
		load := wrkLoad{connections: row.connections, caller: gzipCaller}
		for _, s := range subjects {
			b.saturate(s, load, time.Second)
		}
		cost := interleave(b.rounds, len(subjects), func(i int) float64 { return b.saturate(subjects[i], load, b.round) })
		b.compare(1, fmt.Sprintf("CPU µs for %d records", row.records), cost)
		b.show("  Caddy's peak MB", series{megabytes(caddy.Process, "VmHWM")})
		b.atMost(20, "  our peak MB", series{megabytes(ours.Process, "VmHWM")})
		for _, s := range []*subject{caddy, ours, g.subject} {
			s.Kill()
		}
	}
}

// gateway compares the two ports of one proxy. It asks for one record, where a cost for each request shows most.
func (b *bench) gateway() {
	g := b.startGateway(1)
	subjects := []*subject{g.subject, {Process: g.Process, name: "the gateway port", url: g.origin + g.path}}
	fromSidecar := []string{"Authorization: Bearer " + g.token, "X-Harvest-Host: 127.0.0.1:7480"}
	loads := []wrkLoad{
		{connections: 32, caller: gzipCaller},
		{connections: 32, caller: gzipCaller, headers: fromSidecar},
	}
	for i, s := range subjects {
		b.saturate(s, loads[i], time.Second)
	}
	cost := interleave(b.closeRounds, len(subjects), func(i int) float64 { return b.saturate(subjects[i], loads[i], b.round/2) })
	for i, s := range subjects {
		b.show("CPU µs for one record, "+s.name, cost[i])
	}
	b.atMost(1.1, "CPU at the gateway port over that at the proxy port", cost[1].over(cost[0]))
	b.wantPacedByRedis(g.subject)
}

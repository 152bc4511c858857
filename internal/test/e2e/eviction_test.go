package e2e

import (
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
)

func TestTheRunbooksImportBringsEvictedGrantsBack(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.set(keys(f.newKey()), "LOG_LEVEL=error")
	f.put("alice", f.harvest.Authorize("alice"))
	backup := f.command(0, "", "grants", "export")
	// Redis evicts each key by itself, so the history can outlast the record.
	f.redis.Do("DEL", grantKey("alice"))

	steps := captures(`(?m)^harvest-proxy (grants import.*) grants\.backup$`, readFile("../../../docs/monitoring.md"))
	if len(steps) != 1 {
		t.Fatalf("the runbook's import steps are %q", steps)
	}
	f.command(0, backup, strings.Fields(steps[0]+" -")...)
	f.pod("LOG_LEVEL=info").me("alice").is("alice")
}

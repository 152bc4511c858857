package keyuse

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"time"

	"harvest-proxy/internal/store/grant"
)

const (
	reportInterval = 5 * time.Second
	// reportTTL is how long the report of a pod that was killed, or cannot reach Redis, still counts.
	reportTTL = 30 * time.Second
	// withdrawTimeout is short because the process is waiting to exit, and the report expires anyway.
	withdrawTimeout = 250 * time.Millisecond
)

// A ReportDB is the part of Redis that holds the pods' reports, and the fingerprints of the keys that have been used.
type ReportDB interface {
	// ReplaceKeyReport removes previous, and stores next for ttl. Either may be empty.
	ReplaceKeyReport(ctx context.Context, previous, next string, ttl time.Duration) error
	// KeyReports returns the reports that have not expired.
	KeyReports(ctx context.Context) ([]string, error)
	// AddUsedKey notes for good that records have been encrypted with a key, and UsedKeys returns those keys.
	AddUsedKey(ctx context.Context, fingerprint string) error
	UsedKeys(ctx context.Context) ([]string, error)
}

// A Reporter tells other processes which keys this one has.
type Reporter struct {
	db  ReportDB
	log *slog.Logger
	// changes holds the latest keys that Run has not taken yet.
	changes chan grant.KeySet

	// Only Run uses the remaining fields.
	pod Pod
	// stored is the report that Redis is thought to have.
	stored string
	// notedKey is the last key that has been added to the used keys.
	notedKey grant.KeyFingerprint
}

// NewReporter returns a Reporter for a process that starts with the given keys.
func NewReporter(db ReportDB, keys grant.KeySet, log *slog.Logger) *Reporter {
	// Without a host name, the process id must do.
	host, _ := os.Hostname()
	return &Reporter{
		db:      db,
		log:     log,
		changes: make(chan grant.KeySet, 1),
		pod:     Pod{Name: fmt.Sprintf("%s (pid %d)", host, os.Getpid()), ID: rand.Text(), Keys: keys},
	}
}

// SetKeys has Run report other keys at once. It does not block. Only one goroutine may call it.
func (r *Reporter) SetKeys(keys grant.KeySet) {
	select {
	case <-r.changes:
	default:
	}
	r.changes <- keys
}

// Run keeps the report in Redis until ctx ends, and then withdraws it.
func (r *Reporter) Run(ctx context.Context) {
	tick := time.Tick(reportInterval)
	for ctx.Err() == nil {
		err := r.report(ctx)
		if err != nil {
			r.log.Debug("encryption keys not reported", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-tick:
		case keys := <-r.changes:
			r.pod.Keys = keys
		}
	}

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), withdrawTimeout)
	defer cancel()
	// If this fails, the report expires.
	_ = r.db.ReplaceKeyReport(ctx, r.stored, "", reportTTL)
}

func (r *Reporter) report(ctx context.Context) error {
	report, err := json.Marshal(r.pod)
	if err != nil {
		return err
	}
	err = r.db.ReplaceKeyReport(ctx, r.stored, string(report), reportTTL)
	// A first report that has failed may still have been stored, and is then to be withdrawn.
	if err == nil || r.stored == "" {
		r.stored = string(report)
	}
	key := r.pod.Keys.Encrypts
	if err != nil || key == grant.NoKey || key == r.notedKey {
		return err
	}
	if err := r.db.AddUsedKey(ctx, string(key)); err != nil {
		return err
	}
	r.notedKey = key
	return nil
}

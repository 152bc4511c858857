package redisconn

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// ErrOtherProcess means that a SCAN cursor has reached another Redis process than the one that gave it.
var ErrOtherProcess = errors.New("another Redis process responds")

// The name of a process starts with one of these, which says how the process is recognized.
const (
	// byRunID is followed by a digest of INFO's run_id.
	byRunID = "r"
	// byScript is followed by the random text of a marker script that only this process has been sent. It is for
	// a server that does not tell its run_id. Redis forgets scripts when it restarts, and does not replicate them.
	byScript = "s"
)

// A ScanCursor is a place in the keys of one Redis process. The zero ScanCursor is the start.
type ScanCursor struct {
	Cursor uint64
	// Process names the process, in letters and digits. If it is empty, whichever process responds is accepted.
	Process string
}

// ScanKeys makes one step of SCAN for the keys that match pattern, among about count keys. After the last step,
// next.Cursor is zero. It returns ErrOtherProcess if the step was not made by the process that at names.
// keyPrefix starts the name of a key that it uses, and never writes.
func (p Primary) ScanKeys(
	ctx context.Context, at ScanCursor, keyPrefix, pattern string, count int64,
) (keys []string, next ScanCursor, err error) {
	ownKey := keyPrefix + "probe:{" + p.Tag + "}"
	process := at.Process
	if process == "" {
		process, err = p.nameProcess(ctx, ownKey)
		if err != nil {
			return nil, at, err
		}
	}

	// A pipeline uses one connection, so one process responds to all of it.
	pipe := p.Pipeline()
	// SCAN alone would also work on a node of a Cluster that has become a replica, and may have no keys yet.
	ownership := pipe.PTTL(ctx, ownKey)
	scan := pipe.Scan(ctx, at.Cursor, pattern, count)
	checkProcess := queueProcessCheck(ctx, pipe, process, ownKey)
	_, err = pipe.Exec(ctx)
	if err != nil && !isRefusal(err) {
		return nil, at, err
	}
	for _, err := range []error{ownership.Err(), scan.Err(), checkProcess()} {
		if err != nil {
			return nil, at, err
		}
	}
	keys, cursor := scan.Val()
	return keys, ScanCursor{Cursor: cursor, Process: process}, nil
}

// nameProcess returns a name by which the process that now responds can be recognized.
func (p Primary) nameProcess(ctx context.Context, ownKey string) (string, error) {
	info, err := p.Info(ctx, "server").Result()
	if err != nil && !isRefusal(err) {
		return "", err
	}
	if name := nameByRunID(info); name != "" {
		return name, nil
	}
	text := rand.Text()
	err = markerScript(text).Eval(ctx, p, []string{ownKey}).Err()
	return byScript + text, err
}

// markerScript returns a script that does nothing, and is different for each text.
// The text may come from a client's cursor, so only its digest goes into the script.
func markerScript(text string) *redis.Script {
	return redis.NewScript("return 1 -- " + shortDigest(text))
}

// queueProcessCheck adds a command to pipe. Once pipe has run, check
// returns ErrOtherProcess unless it was the named process that responded.
func queueProcessCheck(ctx context.Context, pipe redis.Pipeliner, process, ownKey string) (check func() error) {
	if text, ok := strings.CutPrefix(process, byScript); ok {
		run := markerScript(text).EvalSha(ctx, pipe, []string{ownKey})
		return func() error {
			if redis.HasErrorPrefix(run.Err(), "NOSCRIPT") {
				return ErrOtherProcess
			}
			return run.Err()
		}
	}
	info := pipe.Info(ctx, "server")
	return func() error {
		if nameByRunID(info.Val()) != process {
			return ErrOtherProcess
		}
		return nil
	}
}

// nameByRunID returns the name of the process whose INFO this is, or "" if it has no real run_id.
func nameByRunID(info string) string {
	for line := range strings.Lines(info) {
		runID, ok := strings.CutPrefix(strings.TrimSpace(line), "run_id:")
		// Some managed services give a constant of zeros.
		if ok && strings.Trim(runID, "0") != "" {
			return byRunID + shortDigest(runID)
		}
	}
	return ""
}

// isRefusal reports whether err is a response from Redis, and not a failure to get one.
func isRefusal(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// Layout returns a name, in letters and digits, for the division of the keys among
// the primaries. A failover does not change it, and moving a slot does.
func Layout(primaries []Primary) string {
	var slots strings.Builder
	for _, p := range primaries {
		fmt.Fprintln(&slots, p.Slots)
	}
	return shortDigest(slots.String())
}

func shortDigest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}

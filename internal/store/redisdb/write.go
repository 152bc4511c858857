package redisdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/records"
)

// A write is one run of a script that reports whether it took effect.
type write struct {
	script     *redis.Script
	keys, args []string
	// durable makes the write wait for the replicas, if there are any to wait for.
	durable bool
}

func (db *client) waitsForReplicas(w write) bool { return w.durable && db.WaitReplicas > 0 }

func (db *client) write(ctx context.Context, w write) (written bool, err error) {
	if db.waitsForReplicas(w) {
		result := db.writeAll(ctx, []write{w})[0]
		return result.Written, result.Err
	}
	return call(ctx, db, func(ctx context.Context) (bool, error) {
		return w.script.Run(ctx, db.Redis, w.keys, w.args).Bool()
	})
}

// writeAll makes the writes in one round trip to each primary.
func (db *client) writeAll(ctx context.Context, writes []write) []records.WriteResult {
	bounded, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	results := make([]records.WriteResult, len(writes))
	pipelines := map[redis.Cmdable]*writePipeline{}
	for i, w := range writes {
		server, err := db.serverFor(bounded, w)
		if err != nil {
			results[i].Err = err
			continue
		}
		if pipelines[server] == nil {
			pipelines[server] = &writePipeline{server: server, replicas: db.WaitReplicas}
		}
		pipelines[server].add(w, db.waitsForReplicas(w), &results[i])
	}

	var running sync.WaitGroup
	for _, pipeline := range pipelines {
		running.Go(func() { pipeline.run(bounded) })
	}
	running.Wait()
	for i := range results {
		results[i].Err = db.explain(ctx, results[i].Err)
	}
	return results
}

// serverFor returns where to send w. WAIT has no key by which a Cluster's client could route
// it, so a write that needs one goes straight to its primary.
func (db *client) serverFor(ctx context.Context, w write) (redis.Cmdable, error) {
	cluster, ok := db.Redis.(*redis.ClusterClient)
	if !ok || !db.waitsForReplicas(w) {
		return db.Redis, nil
	}
	return cluster.MasterForKey(ctx, w.keys[0])
}

// A writePipeline is writes that share a round trip. WAIT counts only its own connection's writes, so it goes with them.
type writePipeline struct {
	server   redis.Cmdable
	replicas int
	writes   []pipelinedWrite
}

type pipelinedWrite struct {
	write
	waitsForReplicas bool
	result           *records.WriteResult
}

func (p *writePipeline) add(w write, waitsForReplicas bool, result *records.WriteResult) {
	p.writes = append(p.writes, pipelinedWrite{write: w, waitsForReplicas: waitsForReplicas, result: result})
}

// run sends the writes, and sets the result of each.
func (p *writePipeline) run(ctx context.Context) {
	pipe := p.server.Pipeline()
	replies := make([]*redis.Cmd, len(p.writes))
	for i, w := range p.writes {
		replies[i] = w.script.Eval(ctx, pipe, w.keys, w.args)
	}
	var wait *redis.Cmd
	if slices.ContainsFunc(p.writes, func(w pipelinedWrite) bool { return w.waitsForReplicas }) {
		wait = pipe.Do(ctx, "WAIT", p.replicas, (callTimeout / 2).Milliseconds())
	}
	_, execErr := pipe.Exec(ctx)

	for i, w := range p.writes {
		written, err := replies[i].Bool()
		if replies[i].Val() == nil {
			// When the connection cannot be set up, only Exec has the reason.
			err = cmp.Or(replies[i].Err(), execErr, err)
		}
		if err == nil && written && w.waitsForReplicas {
			err = p.confirmation(wait)
		}
		*w.result = records.WriteResult{Written: written && err == nil, Err: err}
	}
}

// confirmation returns nil if the reply to WAIT says that enough replicas have the writes.
func (p *writePipeline) confirmation(wait *redis.Cmd) error {
	replicas, err := wait.Int()
	_, fromRedis := errors.AsType[redis.Error](err)
	switch {
	case fromRedis:
		return fmt.Errorf("%w: %w", redisconn.ErrWaitRefused, err)
	case err != nil:
		return err
	case replicas < p.replicas:
		return fmt.Errorf("%w: %d of %d", redisconn.ErrTooFewReplicas, replicas, p.replicas)
	}
	return nil
}

// Probe checks that Redis accepts the proxy's commands, both in a plain write and in a durable one.
// Nothing else may use key.
func (db DB) Probe(ctx context.Context, key string) error {
	_, plainErr := db.Records.write(ctx, write{script: probeScript, keys: []string{key}})
	_, durableErr := db.Records.write(ctx, write{script: probeScript, keys: []string{key}, durable: true})
	return cmp.Or(plainErr, durableErr)
}

package redisdb

import (
	"context"
	"time"
)

// SharedState stores the one value that all pods share.
type SharedState struct{ *client }

// stateKeys returns the key of the shared state. Pods of every release must agree on its name.
func (db SharedState) stateKeys() []string { return []string{db.indexKey("board")} }

// ReadSharedState implements sharedstate.DB.
func (db SharedState) ReadSharedState(ctx context.Context) (value string, at time.Time, err error) {
	fields, err := call(ctx, db.client, func(ctx context.Context) ([]string, error) {
		return readStateScript.Run(ctx, db.Redis, db.stateKeys()).StringSlice()
	})
	if err != nil {
		return "", time.Time{}, err
	}
	return fields[0], parseTime(fields[1], fields[2]), nil
}

// SwapSharedState implements sharedstate.DB.
func (db SharedState) SwapSharedState(ctx context.Context, old, next string) (swapped bool, err error) {
	return db.write(ctx, write{script: swapStateScript, keys: db.stateKeys(), args: []string{old, next}})
}

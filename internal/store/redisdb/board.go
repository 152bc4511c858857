package redisdb

import (
	"context"
	"time"
)

// A Board is the one value that all pods share.
type Board struct{ *conn }

func (db Board) boardKeys() []string { return []string{db.indexKey("board")} }

// ReadBoard implements fleet.DB.
func (db Board) ReadBoard(ctx context.Context) (value string, at time.Time, err error) {
	fields, err := ask(ctx, db.conn, func(ctx context.Context) ([]string, error) {
		return readBoardScript.Run(ctx, db.Redis, db.boardKeys()).StringSlice()
	})
	if err != nil {
		return "", time.Time{}, err
	}
	return fields[0], timeOf(fields[1], fields[2]), nil
}

// SwapBoard implements fleet.DB.
func (db Board) SwapBoard(ctx context.Context, old, next string) (swapped bool, err error) {
	return db.write(ctx, false, swapBoardScript, db.boardKeys(), []string{old, next})
}

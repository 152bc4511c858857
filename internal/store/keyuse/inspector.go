package keyuse

import (
	"context"
	"errors"
	"log/slog"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// A DB is all that an Inspector asks of Redis.
type DB interface {
	records.DB
	ReportDB
}

// An Inspector looks at which keys the records and the pods use. It changes no record.
type Inspector struct {
	// Keys are those of this process.
	Keys grant.KeySet

	db      DB
	records *records.Records
}

// NewInspector returns an Inspector that decrypts with the given keys.
func NewInspector(db DB, keys [][]byte) (*Inspector, error) {
	codec, err := grant.NewCodec(keys)
	if err != nil {
		return nil, err
	}
	rs := &records.Records{
		DB:    db,
		Codec: codec,
		Clock: &sched.Clock{Sched: sched.Real{}},
		Sched: sched.Real{},
		Log:   slog.New(slog.DiscardHandler),
	}
	return &Inspector{Keys: codec.Keys(), db: db, records: rs}, nil
}

// Pods returns the running pods that report their keys.
func (in *Inspector) Pods(ctx context.Context) (Pods, error) { return readPods(ctx, in.db) }

var errEnough = errors.New("enough records have been read")

// Survey counts the records. It stops at the end of the page that reaches limit.
func (in *Inspector) Survey(ctx context.Context, limit int) (Survey, error) {
	var survey Survey
	err := in.records.EachPageOnce(ctx, func(page []*records.Stored) error {
		for _, stored := range page {
			survey.add(stored)
		}
		if survey.Tried >= limit {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return survey, nil
	}
	return survey, err
}

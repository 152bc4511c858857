package tokenstore

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/backup"
	"harvest-proxy/internal/store/editor"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// Export writes a backup of every grant to w, encrypted with the first key that is not nil,
// and returns how many grants that was. It calls skipped for each record that it cannot read.
// It changes nothing in Redis. After an error, [Store.Restore] refuses what was written.
//
// The backup has each user once. If Redis restarts or fails over meanwhile, Export reads it again for the users that it lacks.
// It waits while other processes write back what Redis has lost, and fails if Redis loses writes meanwhile.
func (s *Store) Export(ctx context.Context, w io.Writer, skipped func(user string, why error)) (exported int, err error) {
	file, err := backup.NewWriter(w, s.codec, time.Now())
	if err != nil {
		return 0, err
	}
	writePage := func(page []*records.Stored) error {
		grants := make(map[string]*grant.Record, len(page))
		for _, stored := range page {
			if stored.Err != nil {
				skipped(stored.User, stored.Err)
				continue
			}
			grants[stored.User] = stored.Backdated(stored.Raw)
		}
		exported += len(grants)
		return file.Write(grants)
	}
	err = s.parts.OutsideRepair(ctx, func() error { return s.parts.Records.EachPageOnce(ctx, writePage) })
	if err != nil {
		return exported, err
	}
	return exported, file.Finish()
}

// Restore stores each grant in a backup, unless Redis has the same or a later state of it.
// With options.Overwrite it also brings back grants that were deleted since. It calls skipped
// for each user whose record in Redis cannot be read, and leaves that record as it is.
//
// It reads the file twice, and stores nothing unless all of it is intact. Nor does it store anything if the Store
// lacks the key to what is in Redis, or if one of the users' records there takes a newer release. The error is then
// grant_unreadable. After each few hundred grants it calls progress with how many those were, and whose it has stored.
func (s *Store) Restore(
	ctx context.Context, file io.ReadSeeker, options ImportOptions,
	progress func(read int, stored []string), skipped func(user string, why error),
) error {
	readFromStart := func(visit func(map[string]*grant.Record) error) error {
		if _, err := file.Seek(0, io.SeekStart); err != nil {
			return err
		}
		return backup.Read(file, s.codec, visit)
	}
	// The first reading goes on after a refusal, so that skipped hears of every user whose record is in the way.
	var refusal error
	err := readFromStart(func(grants map[string]*grant.Record) error {
		err := s.guard.CheckImport(ctx, slices.Sorted(maps.Keys(grants)), skipped)
		if problem.Is(err, problem.GrantUnreadable) {
			refusal = cmp.Or(refusal, err)
			return nil
		}
		return err
	})
	if err != nil || refusal != nil {
		return cmp.Or(err, refusal)
	}
	return readFromStart(func(grants map[string]*grant.Record) error {
		stored, err := s.parts.Editor.Restore(ctx, grants, editor.Options(options), skipped)
		progress(len(grants), stored)
		return err
	})
}

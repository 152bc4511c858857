package tokenstore

import (
	"context"
	"io"
	"time"

	"harvest-proxy/internal/store/backup"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// Export writes a backup of every grant to w, sealed with the first key that is not nil,
// and returns how many that was. It tells skipped of each record that it cannot read.
// It changes nothing in Redis. After an error, Restore refuses what was written.
func (s *Store) Export(ctx context.Context, w io.Writer, skipped func(user string, why error)) (exported int, err error) {
	file, err := backup.NewWriter(w, s.codec, time.Now())
	if err != nil {
		return 0, err
	}
	if err := s.parts.Records.EachPage(ctx, func(page []*records.Stored) error {
		grants := make(map[string]*grant.Record, len(page))
		for _, found := range page {
			if found.Err != nil {
				skipped(found.User, found.Err)
			} else {
				grants[found.User] = found.Backdated(found.Raw)
			}
		}
		exported += len(grants)
		return file.Write(grants)
	}); err != nil {
		return exported, err
	}
	return exported, file.Finish()
}

// Restore stores each grant in a backup, unless Redis has the same or a later state of it.
// Overwrite also brings back grants that were deleted since. It tells skipped of each
// user whose record in Redis cannot be read, and leaves that record as it is.
//
// It reads the file twice, and stores nothing unless all of it is sound. After each few
// hundred grants it tells progress how many it has read, and whose it has stored.
func (s *Store) Restore(ctx context.Context, file io.ReadSeeker, options ImportOptions, progress func(read int, stored []string), skipped func(user string, why error)) error {
	pass := func(visit func(map[string]*grant.Record) error) error {
		if _, err := file.Seek(0, io.SeekStart); err != nil {
			return err
		}
		return backup.Read(file, s.codec, visit)
	}
	if err := pass(func(map[string]*grant.Record) error { return ctx.Err() }); err != nil {
		return err
	}
	return pass(func(grants map[string]*grant.Record) error {
		stored, err := s.parts.Editor.Restore(ctx, grants, options.Overwrite, options.DryRun, skipped)
		for _, user := range stored {
			s.parts.Held.Expire(user)
		}
		progress(len(grants), stored)
		return err
	})
}

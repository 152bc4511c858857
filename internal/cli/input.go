package cli

import (
	"context"
	"fmt"
	"io"
	"os"
)

func tooLong(limit int64) error {
	size := fmt.Sprint(limit>>10, " KiB")
	if limit >= 1<<20 {
		size = fmt.Sprint(limit>>20, " MiB")
	}
	return badInput(fmt.Errorf("the input is over the limit of %s, and nothing was stored", size))
}

// readAll reads up to limit bytes. An interrupt ends the wait for them.
func readAll(ctx context.Context, r io.Reader, limit int64) ([]byte, error) {
	var data []byte
	done := make(chan error, 1)
	go func() {
		var err error
		data, err = io.ReadAll(io.LimitReader(r, limit+1))
		done <- err
	}()
	select {
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case err := <-done:
		if int64(len(data)) > limit {
			return nil, tooLong(limit)
		}
		if err != nil {
			return nil, badInput(err)
		}
		return data, nil
	}
}

// readFile is readAll for a file, or for stdin if the name is "-".
func readFile(ctx context.Context, name string, stdin io.Reader, limit int64) ([]byte, error) {
	if name == "-" {
		return readAll(ctx, stdin, limit)
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, badInput(err)
	}
	defer func() { _ = file.Close() }()
	if info, err := file.Stat(); err == nil && info.Size() > limit {
		return nil, tooLong(limit)
	}
	return readAll(ctx, file, limit)
}

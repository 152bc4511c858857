package cli

import (
	"bufio"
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

// interruptible returns a reader of r whose waits end with ctx.
func interruptible(ctx context.Context, r io.Reader) io.Reader {
	out, in := io.Pipe()
	context.AfterFunc(ctx, func() { in.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(in, r)
		if err != nil {
			err = badInput(err)
		}
		in.CloseWithError(err)
	}()
	return out
}

// readAll reads up to limit bytes.
func readAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, tooLong(limit)
	}
	return data, err
}

// An input is a file, or standard input.
type input struct {
	*bufio.Reader
	// size is zero unless it is a regular file, and only then can it be read again.
	size int64
	file *os.File
}

// openInput takes the name "-" for stdin. A file stays open until the command ends.
func openInput(ctx context.Context, name string, stdin io.Reader) (in input, err error) {
	if name != "-" {
		if in.file, err = os.Open(name); err != nil {
			return in, badInput(err)
		}
		if info, err := in.file.Stat(); err == nil && info.Mode().IsRegular() {
			in.size = info.Size()
		}
		stdin = in.file
	}
	in.Reader = bufio.NewReader(interruptible(ctx, stdin))
	return in, nil
}

func (in input) readAll(limit int64) ([]byte, error) {
	if in.size > limit {
		return nil, tooLong(limit)
	}
	return readAll(in, limit)
}

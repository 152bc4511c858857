package cli

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"harvest-proxy/internal/admin/importer"
)

// An input is a file or standard input, read so that an interrupt ends any wait for it.
type input struct {
	*bufio.Reader
	// file is nil for standard input.
	file *os.File
	// size is zero unless the input is a regular file, which is the only kind that can be read again.
	size int64
}

// openInput opens the named file, or stdin if name is "-". A file stays open until the process ends.
func openInput(ctx context.Context, name string, stdin io.Reader) (input, error) {
	if name == "-" {
		return input{Reader: bufio.NewReader(interruptible(ctx, stdin))}, nil
	}
	file, err := os.Open(name)
	if err != nil {
		return input{}, badInput(err)
	}
	in := input{Reader: bufio.NewReader(interruptible(ctx, file)), file: file}
	info, err := file.Stat()
	if err == nil && info.Mode().IsRegular() {
		in.size = info.Size()
	}
	return in, nil
}

// readAll returns the whole input, or an error if it is over limit bytes.
func (in input) readAll(limit int64) ([]byte, error) {
	if in.size > limit {
		return nil, tooLong(limit)
	}
	return readAll(in, limit)
}

// seekable returns the whole input in a form that can be read twice. A pipe is copied to a temporary file, or to memory
// if no file can be made, as in the container image. Since it may go to disk, the input must be encrypted.
func (in input) seekable() (_ io.ReadSeeker, cleanUp func(), _ error) {
	if in.size > 0 {
		return io.NewSectionReader(in.file, 0, in.size), func() {}, nil
	}
	temp, err := os.CreateTemp("", "harvest-proxy-backup")
	if err != nil {
		data, err := in.readAll(importer.MaxSize)
		return bytes.NewReader(data), func() {}, err
	}
	// On a system that can remove an open file, not even a kill leaves it behind. On others, cleanUp removes it.
	_ = os.Remove(temp.Name())
	cleanUp = func() {
		_ = temp.Close()
		_ = os.Remove(temp.Name())
	}
	_, err = io.Copy(temp, in)
	if err != nil {
		cleanUp()
		return nil, nil, err
	}
	return temp, cleanUp, nil
}

// interruptible returns a reader of r whose Read returns when ctx ends, even if r is still blocked.
func interruptible(ctx context.Context, r io.Reader) io.Reader {
	pipeReader, pipeWriter := io.Pipe()
	context.AfterFunc(ctx, func() { pipeWriter.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(pipeWriter, r)
		if err != nil {
			err = badInput(err)
		}
		pipeWriter.CloseWithError(err)
	}()
	return pipeReader
}

// readAll returns all that r has, or an error if that is over limit bytes.
func readAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, tooLong(limit)
	}
	return data, err
}

func tooLong(limit int64) error {
	size := fmt.Sprint(limit>>10, " KiB")
	if limit >= 1<<20 {
		size = fmt.Sprint(limit>>20, " MiB")
	}
	return badInput(fmt.Errorf("the input is over the limit of %s, and nothing was stored", size))
}

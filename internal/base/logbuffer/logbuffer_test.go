package logbuffer

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// A rig is a Buffer whose output takes nothing until resume is called.
type rig struct {
	*Buffer
	t       *testing.T
	resumed chan struct{}
	output  strings.Builder
	dropped int
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(text []byte) (int, error) { return f(text) }

func report(d Dropped) []byte { return fmt.Appendf(nil, "[%d,%d] ", d.Lines, d.AuditLines) }

// newStalledRig returns a rig that is in the middle of writing the line "first ". It has room for three lines like "a1 ".
func newStalledRig(t *testing.T) *rig {
	r := &rig{t: t, resumed: make(chan struct{})}
	out := writerFunc(func(text []byte) (int, error) {
		<-r.resumed
		return r.output.Write(text)
	})
	r.Buffer = New(out, 9)
	r.OnDrop = func(lines int) { r.dropped += lines }
	r.Report = report
	r.log("first")
	synctest.Wait()
	return r
}

// log writes each word as a line. Those that start with "a" are audit lines.
func (r *rig) log(words string) {
	for word := range strings.FieldsSeq(words) {
		var w io.Writer = r.Buffer
		if strings.HasPrefix(word, "a") {
			w = r.Audit()
		}
		fmt.Fprint(w, word+" ")
	}
}

func (r *rig) resume() string {
	close(r.resumed)
	r.Flush(r.t.Context())
	return strings.TrimSpace(r.output.String())
}

func TestAFullBufferDropsOrdinaryLinesFirstAndKeepsTheOrder(t *testing.T) {
	for _, test := range []struct {
		name, logged, want string
		wantDropped        int
	}{
		{"there is room", "o1 a2 o3", "first o1 a2 o3", 0},
		{"the oldest line goes", "o1 o2 o3 o4", "first [1,0] o2 o3 o4", 1},
		{"an audit line evicts an ordinary one", "a1 o2 o3 a4", "first [1,0] a1 o3 a4", 1},
		{"a long audit line evicts several", "o1 o2 o3 a4444", "first [2,0] o3 a4444", 2},
		{"an ordinary line evicts no audit line", "a1 a2 a3 o4", "first [1,0] a1 a2 a3", 1},
		{"audit lines go last", "a1 o2 a3 a4 a5", "first [2,1] a3 a4 a5", 2},
		{"a line beyond the limit evicts nothing", "o1 a222222222 o3", "first [1,1] o1 o3", 1},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newStalledRig(t)
				r.log(test.logged)
				if r.dropped != test.wantDropped {
					t.Errorf("%d lines are counted during the stall, want %d", r.dropped, test.wantDropped)
				}
				if got := r.resume(); got != test.want {
					t.Errorf("got %q, want %q", got, test.want)
				}
			})
		})
	}
}

func TestFlushGivesUpWhenItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newStalledRig(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		r.Flush(ctx)
		if ctx.Err() == nil {
			t.Error("Flush did not wait for the line that is being written")
		}
		r.resume()
	})
}

// synctest.Test also fails if the Buffer leaves a goroutine behind.
func TestASlowReaderGetsEveryLineOfEachWriterInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := map[byte][]byte{}
		slow := writerFunc(func(text []byte) (int, error) {
			time.Sleep(time.Second)
			got[text[0]] = append(got[text[0]], text[1])
			return len(text), nil
		})
		b := New(slow, 1000)
		const digits = "0123456789"
		var writers sync.WaitGroup
		for name, w := range map[byte]io.Writer{'a': b.Audit(), 'b': b, 'c': b} {
			writers.Go(func() {
				for _, digit := range digits {
					fmt.Fprintf(w, "%c%c", name, digit)
				}
			})
		}
		writers.Wait()
		b.Flush(t.Context())
		for _, name := range []byte("abc") {
			if string(got[name]) != digits {
				t.Errorf("the lines of %c are %s", name, got[name])
			}
		}
	})
}

func TestAReaderThatStaysBehindGetsOneReportASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := writerFunc(func(text []byte) (int, error) {
			time.Sleep(10 * time.Millisecond)
			return len(text), nil
		})
		b := New(slow, 10)
		var counted, reported, reports int
		b.OnDrop = func(lines int) { counted += lines }
		b.Report = func(d Dropped) []byte {
			reports++
			reported += d.Lines
			return nil
		}
		for range 2500 {
			fmt.Fprint(b, "x")
			time.Sleep(time.Millisecond)
		}
		b.Flush(t.Context())
		// The last report comes when the reader has caught up.
		if reports != 4 || reported != counted {
			t.Errorf("%d reports cover %d of %d lines", reports, reported, counted)
		}
	})
}

func TestLinesThatTheOutputRefusesAreCountedAndReportedLater(t *testing.T) {
	var output strings.Builder
	broken := true
	out := writerFunc(func(text []byte) (int, error) {
		if broken {
			return 0, syscall.EPIPE
		}
		return output.Write(text)
	})
	b := New(out, 100)
	counted := 0
	b.OnDrop = func(lines int) { counted += lines }
	b.Report = report
	fmt.Fprint(b, "o1 ")
	fmt.Fprint(b.Audit(), "a2 ")
	b.Flush(t.Context())

	broken = false
	fmt.Fprint(b, "o3 ")
	b.Flush(t.Context())
	if counted != 2 || output.String() != "o3 [2,1] " {
		t.Errorf("%d lines are counted, and the output is %q", counted, &output)
	}
}

func TestAnOutputInNonBlockingModeGetsWholeLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var output strings.Builder
		oneByteAtATime := writerFunc(func(text []byte) (int, error) {
			output.WriteByte(text[0])
			if len(text) > 1 {
				return 1, syscall.EAGAIN
			}
			return 1, nil
		})
		b := New(oneByteAtATime, 100)
		fmt.Fprint(b, "a whole line")
		b.Flush(t.Context())
		if output.String() != "a whole line" {
			t.Errorf("got %q", &output)
		}
	})
}

package usage

import (
	"context"
	"crypto/rand"
	_ "embed"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/proxy"
)

var (
	//go:embed add.lua
	addSource string
	addScript = redis.NewScript(addSource)
)

const (
	// delay is how long counts gather before they are sent, so that no request waits for that.
	delay = 2 * time.Second
	// maxCounts bounds what is told apart, in one of Redis's minutes and in a pod.
	maxCounts = 1500
)

// A Meter gathers one pod's counts. It is safe for concurrent use.
type Meter struct {
	book   Book
	errors prometheus.Counter
	pod    string
	// wake has a value while there is something to send.
	wake chan struct{}

	mu       sync.Mutex
	gathered map[count]int64

	// Only Run touches these. A batch that failed is sent again as it was, since Redis may have counted it.
	batch  map[count]int64
	number int
}

// NewMeter returns a Meter, which sends nothing until Run is called.
func NewMeter(book Book, errors prometheus.Counter) *Meter {
	return &Meter{book: book, errors: errors, pod: rand.Text(), wake: make(chan struct{}, 1), gathered: map[count]int64{}}
}

// Count adds one request's use.
func (m *Meter) Count(use proxy.Use) { m.CountAt(time.Now(), use) }

// CountAt is Count for a request that ended at another time.
func (m *Meter) CountAt(at time.Time, use proxy.Use) {
	minute := minuteOf(at)
	add := func(figure string, amount int64) {
		if amount == 0 {
			return
		}
		c := count{minute, figure, use.Caller, use.Payer}
		if len(m.gathered) >= maxCounts && m.gathered[c] == 0 {
			c = c.lumped()
		}
		m.gathered[c] += amount
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	add(calls, int64(use.Calls))
	add(waited, use.Waited.Microseconds())
	if use.Report {
		add(reports, int64(use.Calls))
	}
	if use.Refused {
		add(refusals, 1)
	}
	m.remind()
}

func (m *Meter) remind() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// Run sends counts as they gather, and once more when ctx ends. An idle pod sends nothing.
func (m *Meter) Run(ctx context.Context) {
	for last := false; !last; {
		select {
		case <-m.wake:
		case <-ctx.Done():
		}
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
		if last = ctx.Err() != nil; m.batch != nil && !m.send() || !m.send() {
			m.remind()
		}
	}
}

// send sends the batch that failed, or else a new one, and reports whether that went well.
func (m *Meter) send() bool {
	if m.batch == nil {
		m.mu.Lock()
		m.batch, m.gathered, m.number = m.gathered, map[count]int64{}, m.number+1
		m.mu.Unlock()
	}
	keys, args := []string{m.book.key("pod:" + m.pod)}, []any{m.number, (Span + time.Minute).Milliseconds(), maxCounts}
	oldest := minuteOf(time.Now().Add(-Span))
	for c, amount := range m.batch {
		if c.minute >= oldest {
			keys, args = append(keys, m.book.minuteKey(c.minute)), append(args, c.member(), c.lumped().member(), amount)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if len(keys) > 1 && addScript.Run(ctx, m.book.Redis, keys, args...).Err() != nil {
		m.errors.Inc()
		return false
	}
	m.batch = nil
	return true
}

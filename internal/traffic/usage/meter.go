package usage

import (
	"context"
	"crypto/rand"
	_ "embed"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
)

var (
	//go:embed add.lua
	addSource string
	addScript = redis.NewScript(addSource)
)

const (
	// flushDelay is how long counts gather before they are sent. No request waits for the sending.
	flushDelay = 2 * time.Second
	// sendTimeout bounds one call to Redis.
	sendTimeout = time.Second
	// maxCounters bounds the counters in a pod, and in one of Redis's minutes. Overflow counters come on top.
	maxCounters = 1500
	// keyTTL keeps a minute in Redis for as long as a Report can ask for it.
	keyTTL = Span + time.Minute
)

// A Use is what one request has taken of a rate limit. It has the fields of proxy.Use, and converts from it.
type Use struct {
	Payer, Caller string
	Report        bool
	Calls         int
	Waited        time.Duration
	Refused       bool
}

// A Meter adds up one pod's usage, and sends it to Redis in batches. It is safe for concurrent use.
type Meter struct {
	store    Store
	failures prometheus.Counter
	// podID and batchNumber let Redis recognize a batch that it has counted already.
	podID string
	// wake holds a value while there is something to send.
	wake chan struct{}

	mu sync.Mutex
	// counts has what is not in a batch yet.
	counts map[counter]int64

	// Only Run touches these two. batch is nil unless it is being sent or has failed.
	// One that failed is sent again unchanged, since Redis may have counted it.
	batch       map[counter]int64
	batchNumber int
}

// NewMeter returns a Meter that counts its failed calls to Redis in failures. It sends nothing until Run is called.
func NewMeter(store Store, failures prometheus.Counter) *Meter {
	return &Meter{
		store:    store,
		failures: failures,
		podID:    rand.Text(),
		wake:     make(chan struct{}, 1),
		counts:   map[counter]int64{},
	}
}

// Count adds one request's use.
func (m *Meter) Count(use Use) { m.CountAt(time.Now(), use) }

// CountAt is Count for a request that ended at another time.
func (m *Meter) CountAt(at time.Time, use Use) {
	minute := minuteOf(at)
	add := func(stat string, amount int64) {
		if amount == 0 {
			return
		}
		c := counter{minute: minute, stat: stat, caller: use.Caller, payer: use.Payer}
		if len(m.counts) >= maxCounters && m.counts[c] == 0 {
			c = c.overflow()
		}
		m.counts[c] += amount
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	add(statCalls, int64(use.Calls))
	add(statWaited, use.Waited.Microseconds())
	if use.Report {
		add(statReports, int64(use.Calls))
	}
	if use.Refused {
		add(statRefusals, 1)
	}
	m.scheduleFlush()
}

// scheduleFlush wakes Run. It never blocks.
func (m *Meter) scheduleFlush() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// Run sends counts as they gather, and once more when ctx ends. An idle pod sends nothing.
func (m *Meter) Run(ctx context.Context) {
	for {
		select {
		case <-m.wake:
		case <-ctx.Done():
		}
		select {
		case <-time.After(flushDelay):
		case <-ctx.Done():
		}
		// This is read before the flush, so that what is counted during a flush gets another.
		stopping := ctx.Err() != nil
		if err := m.flush(); err != nil {
			m.failures.Inc()
			m.scheduleFlush()
		}
		if stopping {
			return
		}
	}
}

// flush sends the batch that failed, if there is one, and then a new batch with the counts since.
func (m *Meter) flush() error {
	if m.batch != nil {
		if err := m.sendBatch(); err != nil {
			return err
		}
	}
	m.startBatch()
	return m.sendBatch()
}

// startBatch moves the counts into a new batch.
func (m *Meter) startBatch() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.batch = m.counts
	m.batchNumber++
	m.counts = map[counter]int64{}
}

// sendBatch adds the batch to Redis, leaving out what is older than Span. It keeps the batch if that fails.
func (m *Meter) sendBatch() error {
	keys := []string{m.store.key("pod:" + m.podID)}
	args := []any{m.batchNumber, keyTTL.Milliseconds(), maxCounters}
	oldest := minuteOf(time.Now().Add(-Span))
	for c, amount := range m.batch {
		if c.minute >= oldest {
			keys = append(keys, m.store.minuteKey(c.minute))
			args = append(args, c.member(), c.overflow().member(), amount)
		}
	}
	if hasCounts := len(keys) > 1; hasCounts {
		ctx, cancel := context.WithTimeout(context.Background(), sendTimeout)
		defer cancel()
		if err := addScript.Run(ctx, m.store.Redis, keys, args...).Err(); err != nil {
			return err
		}
	}
	m.batch = nil
	return nil
}

package sched

import (
	"context"
	"sync"
)

// A WaitGroup is like sync.WaitGroup, but runs its work on a Scheduler. Its zero value is ready for use.
type WaitGroup struct {
	mu      sync.Mutex
	running int
	idle    chan struct{} // closed when running falls to zero
}

// Go runs work as part of the group.
func (g *WaitGroup) Go(s Scheduler, work func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running == 0 {
		g.idle = make(chan struct{})
	}
	g.running++
	s.Go(func() {
		work()
		g.done()
	})
}

func (g *WaitGroup) done() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running--
	if g.running == 0 {
		close(g.idle)
	}
}

// Wait returns when none of the group's work is running, or ctx has ended.
func (g *WaitGroup) Wait(ctx context.Context, s Scheduler) {
	g.mu.Lock()
	running := g.running
	idle := g.idle
	g.mu.Unlock()
	if running > 0 {
		s.Wait(ctx, idle, Forever)
	}
}

package sched

// A Signal wakes one waiter, now or at its next Wait. Make it with NewSignal.
type Signal chan struct{}

// NewSignal returns a Signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise wakes the waiter. It never blocks, and raising a Signal that is already raised does nothing.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

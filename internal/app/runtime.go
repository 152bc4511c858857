package app

import (
	"context"
	"runtime"
)

// The Go runtime sizes two things by the memory that is in use, and the proxy uses so little that both come out too small.
// docs/performance.md says what each ballast saves.
const (
	// heapBallast makes garbage collection less frequent. With a live heap of 1 MB, Go would collect every few
	// hundred requests. The ballast counts as live, but it is never touched, so it takes no physical memory.
	// A higher GOGC would help too, but it would also multiply the memory that a flood of requests takes.
	heapBallast = 4 << 20

	// stackBallast makes new goroutines start with larger stacks, since Go starts each with one of the average size.
	// net/http starts a goroutine for each HTTP/2 request, which would otherwise outgrow its stack and have it copied.
	// In a flood there are so many goroutines that the ballast no longer moves the average.
	stackBallast = 120 << 10
)

// holdBallast keeps the heap ballast and the stack ballast alive until ctx ends. Run it in a goroutine of its own.
func holdBallast(ctx context.Context) {
	heap := make([]byte, heapBallast)
	var stack [stackBallast]byte
	<-ctx.Done()
	runtime.KeepAlive(heap)
	runtime.KeepAlive(&stack)
}

package app

import (
	"context"
	"runtime"
)

// padRuntime makes up, until ctx ends, for how little memory the proxy needs. Go sizes
// two things by what is in use, and both come out too small here. A flood outweighs
// the padding, whereas a higher GOGC would multiply a flood's memory too.
func padRuntime(ctx context.Context) {
	// With a live heap of 1 MB, Go would collect every few hundred requests. This counts as live but is never touched.
	heap := make([]byte, 4<<20)
	// A goroutine starts with a stack of the average size. net/http starts one for each
	// HTTP/2 request, which would otherwise outgrow its stack and have it copied.
	var stack [120 << 10]byte
	<-ctx.Done()
	runtime.KeepAlive(heap)
	runtime.KeepAlive(&stack)
}

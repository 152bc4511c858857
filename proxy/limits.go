package proxy

import (
	"time"

	"harvest-proxy/internal/problem"
)

const (
	maxBody = 64 << 20
	// maxReplay is the largest body that is kept so that it can be sent again.
	maxReplay = 1 << 20
	// maxSendBuffer is the most that net/http takes to send one body over HTTP/2.
	maxSendBuffer = 512 << 10
)

// limits are those that tests shrink.
type limits struct {
	requests    int64 // in flight or waiting
	keptBodies  int64 // bytes, over all requests
	sendBuffers int64 // likewise
	keptAnswers int64 // likewise, for answers that are merged or reused
	shelf       int64 // how much of that can wait to be reused
	keptAnswer  int64 // bytes of one answer, as Harvest sends it
	bodySilence time.Duration
	bodyTime    time.Duration
}

var defaultLimits = limits{
	requests: 1024, keptBodies: 32 << 20, sendBuffers: 64 << 20, keptAnswers: 20 << 20, shelf: 12 << 20, keptAnswer: 8 << 20,
	bodySilence: 15 * time.Second, bodyTime: 2 * time.Minute,
}

var (
	errBodyTooLarge = problem.New(problem.TooLarge, "The request's body is over 64 MiB. Send a smaller one.")
	errBodyTooSlow  = problem.New(problem.TooLarge,
		"The request's body stalled for 15 seconds, or took over two minutes. Have it ready before sending the request.")
	errTooMany        = problem.New(problem.Overloaded, "The proxy has too many requests in flight. Send fewer at a time, and try again shortly.")
	errTooManyUploads = problem.New(problem.Overloaded, "The proxy has too many large uploads in flight. Send fewer at a time, and try again shortly.")
)

package fake

import (
	"crypto/rand"
	"net/http"
	"sync"
)

// An Interceptor is middleware in front of the fake, with which a test can delay, break or watch its responses.
type Interceptor func(w http.ResponseWriter, r *http.Request, next http.Handler)

// An endpoint counts the calls to a handler, and passes them through its Interceptor if it has one.
type endpoint struct {
	mu          sync.Mutex
	calls       int
	interceptor Interceptor
}

func (e *endpoint) intercept(i Interceptor) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.interceptor = i
}

func (e *endpoint) count() int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.calls
}

// wrap returns the endpoint's handler, which serves with next.
func (e *endpoint) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		e.mu.Lock()
		e.calls++
		intercept := e.interceptor
		e.mu.Unlock()
		w.Header().Set("X-Request-Id", rand.Text())
		if intercept == nil {
			next.ServeHTTP(w, r)
		} else {
			intercept(w, r, next)
		}
	})
}

package redisconn

import (
	"context"
	"errors"
	"time"
)

// hedgeDelay is how long a server has to respond before the others are asked too.
// It leaves most of a call's timeout for the call itself.
const hedgeDelay = 100 * time.Millisecond

// A response is what one server has said to a hedged request.
type response[T any] struct {
	from  string
	value T
}

// hedge asks the first of the addresses, and also all the others if that one fails or is slow. It returns the first
// response without waiting for the rest, or else every error. It cancels ask's context when it returns.
func hedge[T any](ctx context.Context, addresses []string, ask func(context.Context, string) (T, error)) (response[T], error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	responses := make(chan response[T], len(addresses))
	failures := make(chan error, len(addresses))
	askOne := func(address string) {
		value, err := ask(ctx, address)
		if err != nil {
			failures <- err
			return
		}
		responses <- response[T]{from: address, value: value}
	}

	go askOne(addresses[0])
	unasked := addresses[1:]
	slow := time.After(hedgeDelay)
	var errs []error
	for len(errs) < len(addresses) {
		select {
		case first := <-responses:
			return first, nil
		case <-ctx.Done():
			errs = append(errs, ctx.Err())
			return response[T]{}, errors.Join(errs...)
		case err := <-failures:
			errs = append(errs, err)
		case <-slow:
		}
		for _, address := range unasked {
			go askOne(address)
		}
		unasked = nil
	}
	return response[T]{}, errors.Join(errs...)
}

// withFirst returns a copy of addresses that starts with first, and has it only once.
func withFirst(first string, addresses []string) []string {
	ordered := []string{first}
	for _, address := range addresses {
		if address != first {
			ordered = append(ordered, address)
		}
	}
	return ordered
}

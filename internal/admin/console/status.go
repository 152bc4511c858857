package console

import (
	"context"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/tokenstore"
)

// anyState is the filter that every grant passes.
const anyState tokenstore.State = ""

// statusOf is Store.Status, except that an unreadable record has a status, as it does in a list.
func statusOf(ctx context.Context, store *tokenstore.Store, user string) (tokenstore.Status, error) {
	status, err := store.Status(ctx, user)
	if problem.Is(err, problem.GrantUnreadable) {
		return tokenstore.Status{User: user, State: tokenstore.Unreadable, LastError: new(err.Error())}, nil
	}
	return status, err
}

// lookUp reads user's status from Redis. It returns nil if there is no such grant, or if the grant is not in state.
func lookUp(ctx context.Context, store *tokenstore.Store, user string, state tokenstore.State) (*tokenstore.Status, error) {
	status, err := statusOf(ctx, store, user)
	if problem.Is(err, problem.NotConnected) || problem.Is(err, problem.InvalidUser) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if state != anyState && status.State != state {
		return nil, nil
	}
	return &status, nil
}

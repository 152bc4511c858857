package proxy

import (
	"errors"
	"net/http"

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/base/problem"
)

// maxResends is how often a read is sent again after its connection or stream broke.
const maxResends = 2

// retryStage gets a request its credentials, and sends it until there is a response to pass on.
// It sends a request again only if Harvest has not acted on it, or if it is a read:
//
//   - after a 401, once, with a new token;
//   - after throttling, for as long as the pacer lets it wait;
//   - after a broken connection, if it is a read.
type retryStage struct {
	next   stage
	source credentialSource
}

func (s *retryStage) serve(req *request, state *requestState) (*response, error) {
	creds, err := s.source.get(req, credentials{})
	state.credentials = creds
	if err != nil {
		return nil, err
	}

	renewed := false
	resends := 0
	// throttled is Harvest's response to the last attempt, if that was throttled.
	var throttled *response
	for {
		resp, err := s.next.serve(req, state)
		if throttled != nil {
			if problem.Is(err, problem.RateLimited) {
				// The request cannot wait out the pause, so the client gets what Harvest said, with its Retry-After.
				return throttled, nil
			}
			throttled.close()
			throttled = nil
		}

		switch {
		case errors.Is(err, once.ErrBroken) && !req.writes && resends < maxResends:
			resends++
		case err != nil:
			return nil, err
		case resp.StatusCode == http.StatusUnauthorized && !renewed:
			rejected := state.credentials
			state.credentials, err = s.source.renew(req, rejected)
			if err == nil && state.credentials == rejected {
				// There is nothing better to send, so the client gets the 401.
				return resp, nil
			}
			resp.close()
			if err != nil {
				return nil, err
			}
			renewed = true
		case resp.paused && req.body.replayable():
			throttled = resp
		default:
			return resp, nil
		}
	}
}

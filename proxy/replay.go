package proxy

import (
	"errors"
	"net/http"

	"harvest-proxy/internal/once"
	"harvest-proxy/internal/problem"
)

// maxResends is how often a read is sent again after its connection or stream broke.
const maxResends = 2

// replay gets the request its pass, and sends it until there is an answer to
// pass on. It sends it again only if Harvest has not acted on it, or if it is a read.
type replay struct {
	next   stage
	passes passes
}

func (s *replay) serve(r *request, p *progress) (_ *answer, err error) {
	if p.pass, err = s.passes.get(r, pass{}); err != nil {
		return nil, err
	}
	var renewed bool
	var resent int
	// throttled is Harvest's last answer, for as long as it may have to be passed on.
	var throttled *answer
	for {
		a, err := s.next.serve(r, p)
		if throttled != nil && problem.Is(err, problem.RateLimited) {
			// Each pause counts against the longest wait, which is what ends these replays.
			return throttled, nil
		}
		throttled.close()
		switch throttled = nil; {
		case errors.Is(err, once.ErrBroken) && !r.writes && resent < maxResends:
			resent++
		case err != nil:
			return nil, err
		case a.StatusCode == http.StatusUnauthorized && !renewed:
			rejected := p.pass
			if p.pass, err = s.passes.renew(r, rejected); err == nil && p.pass == rejected {
				return a, nil
			}
			if a.close(); err != nil {
				return nil, err
			}
			renewed = true
		case a.paused && r.body.replayable():
			throttled = a
		default:
			return a, nil
		}
	}
}

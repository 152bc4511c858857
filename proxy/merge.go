package proxy

import (
	"errors"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// These are for a request that has followed another, and must go on by itself.
var (
	errTooLargeToShare = errors.New("the answer is too large to share")
	errBoardAgain      = errors.New("the call's outcome does not hold for this request")
)

// merge makes one call for identical reads that have not been sent yet.
type merge struct {
	next     stage
	outbound *outbound
	flights  *flights
	keeper   keeper
	merged   prometheus.Counter
}

func (s *merge) serve(r *request, p *progress) (*answer, error) {
	if !r.shareable() {
		return s.next.serve(r, p)
	}
	seat := &seat{request: r}
	l, leads, late := s.flights.board(s.outbound.fingerprint(r), seat, p.reuse)
	a, err := s.ride(seat, l, leads, p)
	if late && r.ctx.Err() == nil && (err != nil || a.StatusCode != http.StatusOK) {
		// Only a 200 may be older than the request.
		err, p.merged, p.reuse = errBoardAgain, false, &reuseTerms{stamp: p.reuse.stamp}
	}
	if err == nil {
		if a.release = seat.leave; p.merged {
			s.merged.Inc()
		}
		return a, nil
	}
	switch seat.leave(); {
	case errors.Is(err, errBoardAgain):
		return s.serve(r, p)
	case errors.Is(err, errTooLargeToShare):
		return s.next.serve(r, p)
	}
	return nil, err
}

// ride stays with a flight until it has an outcome for the seat's request.
func (s *merge) ride(seat *seat, l *lead, leads bool, p *progress) (*answer, error) {
	r, f, boarded := seat.request, seat.flight, time.Now()
	var own *lead
	for {
		if leads {
			if a := s.lead(l, r, p); a != nil {
				return a, nil
			}
			own, leads = l, false
		}
		select {
		case <-l.done:
		case <-r.ctx.Done():
			return nil, r.ctx.Err()
		}
		pilot := l.retire()
		if pilot != nil && pilot != l {
			l = pilot
			continue
		}
		p.follow(&l.progress, time.Since(boarded))
		switch refused := pilot == nil && p.refused; {
		case refused && l.older != nil:
			// Another caller's line has had room for the same read.
			l, p.refused = l.older, false
		case refused && own == nil:
			// It has come later than the lead, so it can wait longer.
			l, leads = f.takeOver(seat)
			p.refused = false
		case p.refused && pilot != nil && pilot != own:
			// The pilot had no time left for a replay, but this request may have.
			p.refused = false
			return nil, errBoardAgain
		case l.err != nil:
			return nil, l.err
		default:
			p.merged = true
			return f.kept.answer(r), nil
		}
	}
}

// lead passes r on, and leaves the outcome in l. It returns an answer only if r was sent and got one.
func (s *merge) lead(l *lead, r *request, p *progress) (a *answer) {
	defer close(l.done)
	p.lead = l
	a, l.err = s.next.serve(&l.asked, p)
	p.lead = nil
	l.progress = *p
	if pilot := l.retire(); pilot != l {
		return nil
	}
	reusable := l.err == nil && p.reuse != nil && a.StatusCode == http.StatusOK
	if !reusable && (l.flight.close() == 1 && r.ctx.Err() == nil || l.err != nil) {
		// Nobody else wants it, so it can stream.
		return a
	}
	k, err := s.keeper.keep(a, l.flight.departed)
	switch l.flight.land(k); {
	case err != nil:
		a.close()
		l.err = err
		return nil
	case !k.whole:
		l.err = errTooLargeToShare
		k.putBack(a)
		return a
	}
	a.close()
	return k.answer(r)
}

// follow takes on what a lead has learned, for a request that has been with it for some time.
func (p *progress) follow(lead *progress, took time.Duration) {
	p.pass, p.refused, p.atHarvest = lead.pass, lead.refused, min(took, lead.atHarvest)
	p.queued = max(p.queued, min(took-p.atHarvest, lead.queued))
}

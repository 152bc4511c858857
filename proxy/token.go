package proxy

import (
	"context"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/query"
	"harvest-proxy/internal/secret"
)

var errAccountChanged = problem.New(problem.AccountChanged,
	"The user was connected to another Harvest account while this write waited, so it was not carried out. Send it again if it is meant for that account.")

// A pass is what a request is sent with. Other stages carry it, and only this file opens it.
type pass struct {
	token secret.Value
	// account is the grant's, if it has one.
	account string
}

// passes gets them from the grants.
type passes struct {
	grants       Grants
	needsAccount bool
}

// get returns the pass for r. before is the one that r had, if any.
func (ps passes) get(r *request, before pass) (pass, error) {
	if !r.body.replayable() {
		return ps.from(ps.grants.SettledToken, r, before)
	}
	return ps.from(ps.grants.Token, r, before)
}

// current returns the pass for r by the stored grant, which may be ahead of the one that the pod holds.
func (ps passes) current(r *request) (pass, error) { return ps.from(ps.grants.SettledToken, r, pass{}) }

// exists fails unless r's user has a grant that can serve.
func (ps passes) exists(r *request) error {
	_, _, err := ps.grants.Token(r.ctx, r.user)
	return err
}

func (ps passes) from(get func(context.Context, string) (token, account string, err error), r *request, before pass) (pass, error) {
	token, account, err := get(r.ctx, r.user)
	if err != nil {
		return before, err
	}
	return ps.complete(r, before, token, account)
}

// renew follows a 401. It returns rejected itself if r has no better pass to go with.
func (ps passes) renew(r *request, rejected pass) (pass, error) {
	token, account, err := ps.grants.Renew(r.ctx, r.user, rejected.token.Reveal())
	// For a body that has streamed it is too late, but the caller's next try will have the new token.
	if err != nil || token == rejected.token.Reveal() || !r.body.replayable() {
		return rejected, err
	}
	return ps.complete(r, rejected, token, account)
}

// complete finds the account, if the dialect needs one and nobody has named it.
func (ps passes) complete(r *request, before pass, token, account string) (_ pass, err error) {
	if account == "" && r.account == "" && ps.needsAccount && !r.identity {
		if account, err = ps.grants.Account(r.ctx, r.user); err != nil {
			return before, err
		}
		// The lookup may have replaced the token.
		if token, _, err = ps.grants.Token(r.ctx, r.user); err != nil {
			return before, err
		}
	}
	next := pass{secret.New(token), account}
	if r.writes && before != (pass{}) && r.accountWith(next) != r.accountWith(before) {
		return before, errAccountChanged
	}
	return next, nil
}

// addToken is the last stage. It puts the token into the request, and takes it out of the answer.
type addToken struct {
	outbound
	sender *sender
}

func (s *addToken) serve(r *request, p *progress) (*answer, error) {
	address, header := s.address(r), s.header(r)
	token, account := p.pass.token, r.accountWith(p.pass)
	// The identity host takes only a header.
	inQuery := s.tokenInQuery && !r.identity
	if inQuery {
		address.RawQuery = query.Add(address.RawQuery, harvest.TokenParam, token.Reveal())
		if s.dialect.NeedsAccount() && !r.accountInQuery {
			address.RawQuery = query.Add(address.RawQuery, harvest.AccountParam, account)
		}
	} else {
		header["Authorization"] = []string{"Bearer " + token.Reveal()}
		if s.dialect.NeedsAccount() && !r.identity {
			header[harvest.AccountHeader] = []string{account}
		}
	}

	a, err := s.sender.send(r, address, header, p)
	if err != nil {
		return nil, err
	}
	for _, values := range a.Header {
		for i, value := range values {
			values[i] = token.Masked(value)
		}
	}
	// Harvest can echo the token just anywhere only if it was in the URL.
	if a.mask = token.Masked; inQuery {
		a.newMaskEdit = func() edit { return maskEdit(token) }
		a.addEdit(a.newMaskEdit())
	}
	return a, nil
}

// maskEdit blanks token wherever it is spelled, and keeps the body's length.
func maskEdit(token secret.Value) edit {
	var held []byte
	return func(out, piece []byte, last bool) ([]byte, error) {
		start := len(out)
		out = append(append(out, held...), piece...)
		settled := start + token.Mask(out[start:])
		if last {
			return out, nil
		}
		held = append(held[:0], out[settled:]...)
		return out[:settled], nil
	}
}

package proxy

import (
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/links"
)

var errAccountChanged = problem.New(problem.AccountChanged,
	"The user was connected to another Harvest account while this write waited, so it was not carried out. "+
		"Send it again if it is meant for that account.")

// credentials are what a request is sent with. Other stages carry them, but only this file reveals the token.
type credentials struct {
	token secret.Value
	// account is the grant's, if it has one.
	account string
}

// A credentialSource gets credentials from the grants. Where its methods take the credentials
// that a request had before, they return those along with any error.
type credentialSource struct {
	grants       Grants
	needsAccount bool
}

// get returns the credentials for req. previous are the ones that it had, if any.
func (s credentialSource) get(req *request, previous credentials) (credentials, error) {
	if !req.body.replayable() {
		// The request cannot be sent again after a 401.
		return s.settled(req, previous)
	}
	token, account, err := s.grants.Token(req.ctx, req.user)
	if err != nil {
		return previous, err
	}
	return s.complete(req, previous, token, account)
}

// settled is like get, but goes by the stored grant, which may be newer than the one in the pod's memory.
func (s credentialSource) settled(req *request, previous credentials) (credentials, error) {
	token, account, err := s.grants.SettledToken(req.ctx, req.user)
	if err != nil {
		return previous, err
	}
	return s.complete(req, previous, token, account)
}

// renew is called after a 401. It returns rejected itself if there is nothing better to send req with.
func (s credentialSource) renew(req *request, rejected credentials) (credentials, error) {
	token, account, err := s.grants.Renew(req.ctx, req.user, rejected.token.Reveal())
	if err != nil {
		return rejected, err
	}
	// For a body that has streamed it is too late, but the client's next try will have the new token.
	if token == rejected.token.Reveal() || !req.body.replayable() {
		return rejected, nil
	}
	return s.complete(req, rejected, token, account)
}

// checkGrant fails unless req's user has a grant that can serve requests.
func (s credentialSource) checkGrant(req *request) error {
	_, _, err := s.grants.Token(req.ctx, req.user)
	return err
}

// complete looks the account up, if the API version needs one and neither the request nor the grant names it.
// It refuses to let a write move to another account than the one that it started with.
func (s credentialSource) complete(req *request, previous credentials, token, account string) (credentials, error) {
	accountMissing := s.needsAccount && !req.identity && req.account == "" && account == ""
	if accountMissing {
		var err error
		account, err = s.grants.Account(req.ctx, req.user)
		if err != nil {
			return previous, err
		}
		// The lookup may have replaced the token.
		token, _, err = s.grants.Token(req.ctx, req.user)
		if err != nil {
			return previous, err
		}
	}
	creds := credentials{token: secret.New(token), account: account}
	accountChanged := previous != (credentials{}) && req.accountWith(creds) != req.accountWith(previous)
	if req.writes && accountChanged {
		return previous, errAccountChanged
	}
	return creds, nil
}

// tokenStage is the last stage. It puts the token into the request, and masks it in the response.
type tokenStage struct {
	outbound *outbound
	sender   *sender
}

func (s *tokenStage) serve(req *request, state *requestState) (*response, error) {
	address := s.outbound.address(req)
	header := s.outbound.header(req)
	token := state.credentials.token
	account := req.accountWith(state.credentials)
	needsAccount := s.outbound.api.NeedsAccount() && !req.identity
	// The identity host takes the token only in a header.
	inQuery := s.outbound.tokenInQuery && !req.identity

	if inQuery {
		address.RawQuery = links.AddParam(address.RawQuery, harvest.TokenParam, token.Reveal())
		if needsAccount && !req.accountInQuery {
			address.RawQuery = links.AddParam(address.RawQuery, harvest.AccountParam, account)
		}
	} else {
		header["Authorization"] = []string{"Bearer " + token.Reveal()}
		if needsAccount {
			header[harvest.AccountHeader] = []string{account}
		}
	}

	resp, err := s.sender.send(req, address, header, state)
	if err != nil {
		return nil, err
	}
	for _, values := range resp.Header {
		for i, value := range values {
			values[i] = token.Masked(value)
		}
	}
	resp.mask = token.Masked
	if inQuery {
		// Harvest echoes the URL in its bodies, so the whole body must be searched.
		resp.newMaskTransform = func() transform { return maskTransform(token) }
		resp.addTransform(resp.newMaskTransform())
	}
	return resp, nil
}

// maskTransform blanks the token however it is spelled, and keeps the body's length.
func maskTransform(token secret.Value) transform {
	// pending is the end of the last piece, if that could be the start of the token.
	var pending []byte
	return func(out, piece []byte, last bool) ([]byte, error) {
		start := len(out)
		out = append(out, pending...)
		out = append(out, piece...)
		safe := start + token.Mask(out[start:])
		if last {
			return out, nil
		}
		pending = append(pending[:0], out[safe:]...)
		return out[:safe], nil
	}
}

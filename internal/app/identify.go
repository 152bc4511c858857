package app

import (
	"context"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/ratelimit"
	"harvest-proxy/tokenstore"
)

const identifyTimeout = 5 * time.Second

// A loginLookup asks Harvest which login a refreshed grant belongs to.
type loginLookup struct {
	harvest *harvest.Client
	// accountPacer gives a lookup its slot from the rate limit of the grant's account.
	accountPacer *ratelimit.Pacer
	// fallbackPacer has a tenth of that limit, which all grants with no known account share.
	fallbackPacer *ratelimit.Pacer
}

func (a *App) newLoginLookup() loginLookup {
	tenth := a.Settings.RateLimit
	// This rounds up, so that a small limit does not become zero, which means no limit.
	tenth.Count = (tenth.Count + 9) / 10
	return loginLookup{harvest: a.harvest, accountPacer: a.pacer, fallbackPacer: a.newPacer(tenth)}
}

// identify is the store's Config.Identify. account is empty if the grant's account is not known.
func (l loginLookup) identify(ctx context.Context, accessToken, account string) (tokenstore.Login, error) {
	if l.harvest.IdentifyIsLimited() {
		if err := l.waitForSlot(ctx, account); err != nil {
			return tokenstore.Login{}, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, identifyTimeout)
	defer cancel()
	who, err := l.harvest.Identify(ctx, accessToken)
	return tokenstore.Login{Name: who.Name, Email: who.Email, Company: who.Company(account)}, err
}

func (l loginLookup) waitForSlot(ctx context.Context, account string) error {
	ctx = naming.WithCaller(ctx, "harvest-proxy")
	if account == "" {
		_, err := l.fallbackPacer.Wait(ctx, "logins", false, 0)
		return err
	}
	_, err := l.accountPacer.Wait(ctx, "account:"+account, false, 0)
	return err
}

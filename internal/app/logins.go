package app

import (
	"context"
	"time"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/pacing"
	"harvest-proxy/tokenstore"
)

// A loginLookup asks Harvest whose a refreshed grant is.
type loginLookup struct {
	harvest *harvest.Client
	// Where the question counts against the rate limit, it takes a slot: from its account's
	// window, or else from a small one that all grants with no known account share.
	accounts, unknown *pacing.Pacer
}

func (a *App) newPacer(all pacing.Limit) *pacing.Pacer {
	s := a.Settings
	return pacing.New(pacing.Config{
		Redis: a.redis, KeyPrefix: s.KeyPrefix, All: all, Reports: s.ReportsRateLimit, MaxWait: s.MaxWait, Metrics: a.metrics, Log: a.Log,
	})
}

func (a *App) loginLookup() loginLookup {
	tenth := a.Settings.RateLimit
	tenth.Count = (tenth.Count + 9) / 10
	return loginLookup{a.harvest, a.pacer, a.newPacer(tenth)}
}

func (l loginLookup) identify(ctx context.Context, accessToken, account string) (tokenstore.Login, error) {
	if l.harvest.IdentifyIsLimited() {
		pacer, payer := l.accounts, "account:"+account
		if account == "" {
			pacer, payer = l.unknown, "logins"
		}
		if _, err := pacer.Wait(caller.With(ctx, "harvest-proxy"), payer, false, 0); err != nil {
			return tokenstore.Login{}, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	who, err := l.harvest.Identify(ctx, accessToken)
	return tokenstore.Login{Name: who.Name, Email: who.Email, Company: who.Company(account)}, err
}

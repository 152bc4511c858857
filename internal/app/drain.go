package app

import (
	"time"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/store/refresh"
)

const (
	// saveTime is allowed for saving the tokens that a token call returns.
	saveTime = 5 * time.Second
	// refreshTime is what a shutdown must leave a refresh. It is also the default of PROXY_SHUTDOWN_TIMEOUT.
	refreshTime = refresh.CallTimeout + saveTime
)

// StopRefreshingInTime is called when the process is told to stop. From then on, a refresh starts only while
// PROXY_DRAIN_DELAY and PROXY_SHUTDOWN_TIMEOUT leave it time to finish, since one that is cut off loses its grant.
// If it is called more than once, the first call counts.
func (a *App) StopRefreshingInTime() { drainInTime(a.Settings, a.Store.Drain) }

// drainInTime calls drain when only refreshTime is left. If no more is left now, it does so before it returns.
func drainInTime(s *settings.Settings, drain func()) {
	spare := s.DrainDelay + (s.ShutdownTimeout - refreshTime)
	if spare <= 0 {
		drain()
		return
	}
	time.AfterFunc(spare, drain)
}
